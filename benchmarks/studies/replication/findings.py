"""The pieces of the page: findings and sections."""

from collections.abc import Iterable
from dataclasses import dataclass

_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")


@dataclass(frozen=True)
class Finding:
    """A row of the summary table."""

    claim: str
    paper: str
    ours: str
    verdict: str


@dataclass(frozen=True)
class Section:
    """What an experiment adds to the summary, and its own part of the page."""

    findings: list[Finding]
    blocks: list[str]


def verdict(checks: Iterable[object]) -> str:
    """Say whether all, some or none of the checks of a claim passed."""
    passed = [bool(check) for check in checks]
    if all(passed):
        return "agrees"
    return "**partly**" if any(passed) else "**differs**"


def symbol(parameter: str) -> str:
    """Write ``beta.L1.S2`` as the paper does."""
    kind, *places = parameter.split(".")
    indices = ",".join(place[1:] for place in places).translate(_SUBSCRIPTS)
    return {"alpha": "α", "beta": "β"}[kind] + indices


def span(values: Iterable[float], spec: str) -> str:
    """Write the range of some numbers, or one number if its ends print alike."""
    numbers = list(values)
    low, high = format(min(numbers), spec), format(max(numbers), spec)
    return low if low == high else f"{low} to {high}"


def bold_if(condition: object, text: str) -> str:
    return f"**{text}**" if condition else text
