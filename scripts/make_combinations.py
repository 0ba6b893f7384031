"""Write the manual's table of what is refused with what, from the table of estimators."""

import re
from pathlib import Path

from gnaredge._estimation.estimators import ESTIMATORS, MODEL_REFUSALS, Refusal

PAGE = Path(__file__).parents[1] / "docs" / "model.md"
_TABLE = re.compile(r"(?<=<!-- scripts/make_combinations.py -->\n\n).*", re.DOTALL)


def _fits(refusal: Refusal) -> str:
    """Name the fits that refuse it. One that only adds a keyword to another needs no mention."""
    found = [row.arguments.items() for row in ESTIMATORS if refusal in row.refusals]
    calls = [each for each in found if not any(other < each for other in found)]
    return " or ".join(", ".join(f"{k}='{v}'" for k, v in call) for call in calls) or "any"


def table() -> str:
    """Return a row for each refusal, with its reason."""
    rows = [["Fit", "Refused with", "Because"], ["---"] * 3]
    refusals = [*MODEL_REFUSALS, *(each for row in ESTIMATORS for each in row.refusals)]
    for each in dict.fromkeys(refusals):
        alternatives = " or ".join(each.alternatives)
        features = f"{' and '.join(each.features)}, plus " if each.features else ""
        rows.append([_fits(each), features + alternatives, each.reason])
    text = "".join(f"| {' | '.join(row)} |\n" for row in rows)
    return re.sub(r"(\w+)='([\w-]+)'", r'`\1="\2"`', text)


def page() -> str:
    """Return the page with today's table at its end."""
    return _TABLE.sub(lambda _: table(), PAGE.read_text("utf-8"))


if __name__ == "__main__":
    PAGE.write_text(page(), "utf-8")
