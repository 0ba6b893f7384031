"""Tables of results, and their Markdown."""

import math
from collections.abc import Sequence
from dataclasses import dataclass


@dataclass(frozen=True)
class Table:
    """Rows under a title, with a note below. It prints as Markdown."""

    title: str
    header: Sequence
    rows: Sequence[Sequence]
    note: str = ""

    def __str__(self):
        blocks = [f"### {self.title}", markdown(self.header, self.rows), self.note]
        return "\n\n".join(filter(None, blocks))


def markdown(header, rows):
    """Write floats to three decimals, integers with commas, and None and NaN as blanks."""
    lines = [header, ["---"] * len(header), *rows]
    if any(len(line) != len(header) for line in lines):
        raise ValueError(f"Every row needs a cell under each of {list(header)}.")
    return "\n".join(f"| {' | '.join(map(_cell, line))} |" for line in lines)


def _cell(value):
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.3f}"
    if isinstance(value, int) and not isinstance(value, bool):
        return f"{value:,}"
    return "" if value is None else str(value).replace("|", r"\|")


def duration(seconds):
    if seconds >= 0.9995:
        return f"{seconds:,.1f} s"
    return f"{1e3 * seconds:.0f} ms" if seconds >= 0.01 else f"{1e3 * seconds:.2g} ms"


def gigabytes(size):
    return f"{size / 1e9:.2f} GB"
