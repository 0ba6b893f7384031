"""statsmodels' tables and summaries, with users' text kept as text in every format."""

import csv
import html
import io
import textwrap
from collections.abc import Callable, Sequence
from itertools import zip_longest
from typing import Any, NoReturn

import numpy as np
from statsmodels.iolib.summary import Summary as _Summary
from statsmodels.iolib.table import SimpleTable

from gnaredge._tools import escape
from gnaredge.errors import UnsupportedError

__all__ = ["Summary"]

WIDTH = 78


class Table(SimpleTable):
    """A table of text cells. The first column holds the labels of the rows."""

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        headers: Sequence[str] | None = None,
        title: str = "",
        aligns: str | None = None,
    ) -> None:
        self._rows, self._headers = [list(row) for row in rows], headers and list(headers)
        self._aligns = aligns or "l" + "r" * (len(self._rows[0]) - 1)
        self.title = title
        self._lay_out(self, str)

    def __reduce__(self) -> tuple[Any, ...]:
        return Table, (self._rows, self._headers, self.title, self._aligns)

    def as_text(self, width: int = WIDTH, **fmt_dict: Any) -> str:
        cells = [*([self._headers] if self._headers else []), *self._rows]
        widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
        right = [i for i, align in enumerate(self._aligns) if align == "r"] or [0]
        for turn in range(width - sum(widths) - 2 * (len(widths) - 1)):
            widths[right[turn % len(right)]] += 1
        layout = {
            "colwidths": widths,
            "colsep": "  ",
            "data_aligns": self._aligns[1:],
            "header_align": "r",
            "table_dec_below": "=",
        }
        return str(super().as_text(**(layout | fmt_dict)))

    def as_html(self, **fmt_dict: Any) -> str:
        return str(self._escaped(_html).as_html(**fmt_dict))

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        layout = {"replacements": {}, "data_aligns": self._aligns[1:], "header_align": "r"}
        table = self._escaped(escape.latex)
        return str(table.as_latex_tabular(center, **(layout | fmt_dict)))

    def as_csv(self, **fmt_dict: Any) -> str:
        heading = [[self.title]] if self.title else []
        return _csv([*heading, *([self._headers] if self._headers else []), *self._rows])

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        table = SimpleTable([])
        self._lay_out(table, escape)
        return table

    def _lay_out(self, table: SimpleTable, escape: Callable[[str], str]) -> None:
        def clean(cells: Sequence[str]) -> list[str]:
            return [escape(" ".join(cell.splitlines())) for cell in cells]

        rows, headers = [clean(row) for row in self._rows], clean(self._headers or [])
        stubs, title = [row[0] for row in rows], escape(self.title)
        SimpleTable.__init__(table, [row[1:] for row in rows], headers[1:], stubs, title)
        if headers:
            table[0][0].data, table[0][0].datatype = headers[0], "stub"


class Summary(_Summary):
    """Tables followed by numbered notes, as text, HTML, LaTeX or CSV."""

    def __init__(self, tables: Sequence[Table] = (), notes: Sequence[str] = ()) -> None:
        super().__init__()
        self.tables = list(tables)
        self._set_notes(notes)

    def _set_notes(self, notes: Sequence[str]) -> None:
        """Keep the notes as given too, since the command line rewrites their advice as flags."""
        self._messages = list(notes)
        if notes:
            self.add_extra_txt(["Notes:", *(f"[{i}] {n}" for i, n in enumerate(notes, 1))])

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        width = max(len(table.as_text().splitlines()[-1]) for table in self.tables)
        lines: list[str] = []
        for table in self.tables:
            text = table.as_text(width=width).splitlines()
            lines += text[1:] if lines and not table.title else [""] * bool(lines) + text
        wrapper = textwrap.TextWrapper(
            width, subsequent_indent="    ", break_on_hyphens=False, break_long_words=False
        )
        notes = [wrapper.fill(line) for line in self._notes()]
        return "\n".join(lines + [""] * bool(notes) + notes)

    def as_html(self) -> str:
        notes = "<br/>".join(map(_html, self._notes()))
        return "\n".join([*(table.as_html() for table in self.tables), f"<p>{notes}</p>"])

    def as_latex(self) -> str:
        notes = " \\newline\n".join(map(escape.latex, self._notes()))
        return "\n".join([*(table.as_latex_tabular() for table in self.tables), "", notes])

    def as_csv(self) -> str:
        notes = _csv([[line] for line in self._notes()])
        return "\n".join([*(table.as_csv() for table in self.tables), notes])

    def add_table_params(self, *args: Any, **kwargs: Any) -> NoReturn:
        """Not available: statsmodels' own tables would not escape the names in them."""
        raise UnsupportedError(
            "This summary takes no more tables. Add notes with add_extra_txt, or put fits side "
            "by side with gnaredge.results_table."
        )

    add_table_2cols = add_table_params

    def _notes(self) -> list[str]:
        return str(self.extra_txt or "").splitlines()


def side_by_side(
    left: Sequence[tuple[str, str]], right: Sequence[tuple[str, str]], title: str = ""
) -> Table:
    """Return two lists of labelled values as one table, like the top of a statsmodels summary."""
    rows = [(*a, *b) for a, b in zip_longest(left, right, fillvalue=("", ""))]
    return Table(rows, title=title, aligns="lrlr")


def number(value: float, decimals: int = 4) -> str:
    """Write a number with fixed decimals, unless it is too large or small for that to read well."""
    if np.isnan(value):
        return ""
    if value != 0 and not 10.0 ** (1 - decimals) <= abs(value) < 1e7:
        return f"{value:.2e}"
    return f"{value:.{decimals}f}"


def _html(text: str) -> str:
    # Notebooks typeset whatever lies between two dollar signs, unless each stands in its own tag.
    return html.escape(text).replace("$", "<span>$</span>")


def _csv(rows: Sequence[Sequence[str]]) -> str:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerows(map(escape.spreadsheet, row) for row in rows)
    return out.getvalue()
