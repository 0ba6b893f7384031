"""Write results to standard output, or to a file whose extension names the format."""

import re
import sys
from collections.abc import Collection
from pathlib import Path
from typing import IO

import pandas as pd

from gnaredge._cli.parser import as_flags
from gnaredge._tools import escape
from gnaredge._tools.caveats import warn
from gnaredge._tools.checks import first_five
from gnaredge._tools.files import atomic_write, refuse_read_only
from gnaredge.errors import DataError, DataWarning, LimitError, SpecificationError
from gnaredge.tables import Summary

SUMMARIES = (".txt", ".html", ".tex", ".csv")
TABLES = (".csv", ".tsv", ".xlsx", ".parquet")
_EXCEL_ROWS = 1_048_575
_EXCEL_CHARACTERS = 32_767
_EXCEL_INTEGERS = 10**15  # A longer id would be rounded, so it is written as text.


def checked(
    output: str | None, sources: list[str], formats: Collection[str] | None, flag: str = "--output"
) -> Path | None:
    """Refuse a destination that cannot be written, before any work is done."""
    if output in (None, "-"):
        return None
    path = Path(str(output)).expanduser()
    if formats is not None and extension(path) not in formats:
        raise SpecificationError(f"{flag} must end in one of {', '.join(formats)}; got {output}.")
    if path.is_dir() or not path.parent.is_dir():
        raise SpecificationError(f"{flag} must name a file in a folder that exists; got {output}.")
    for source in sources:
        if path.exists() and Path(source).exists() and path.samefile(source):
            raise SpecificationError(
                f"{flag} would overwrite the input, {source}. Name another file."
            )
    refuse_read_only(path)
    return path


def extension(path: Path | None) -> str:
    return "" if path is None else path.suffix.lower()


def format_amount(value: float) -> str:
    if pd.isna(value):
        return ""
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def write_text(text: str, path: Path | None) -> None:
    if path is None:
        print(text)
        return
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def with_flags(summary: Summary) -> Summary:
    """Rewrite the advice in a summary's notes as flags."""
    summary._set_notes([as_flags(note) for note in summary._messages])
    return summary


def write_summary(summary: Summary, path: Path | None) -> None:
    summary = with_flags(summary)
    forms = {".html": summary.as_html, ".tex": summary.as_latex, ".csv": summary.as_csv}
    text = forms.get(extension(path), summary.as_text)()
    write_text('<meta charset="utf-8">\n' * (extension(path) == ".html") + text, path)


def write_table(table: pd.DataFrame, path: Path | None) -> None:
    if path is None:
        _warn_of_escapes(table)
        _defused(table).to_csv(sys.stdout, index=False, lineterminator="\n")
        return
    with atomic_write(path) as file:
        if extension(path) == ".parquet":
            table.to_parquet(file, index=False)
        elif extension(path) == ".xlsx":
            _write_workbook(table, file)
        else:
            _defused(table).to_csv(
                file, index=False, sep="\t" if extension(path) == ".tsv" else ","
            )


def _labels(table: pd.DataFrame) -> list[str]:
    columns = (table[name].unique() for name in table if table[name].dtype.kind not in "iufbM")
    return list(dict.fromkeys(cell for cells in columns for cell in cells if isinstance(cell, str)))


def _warn_of_escapes(table: pd.DataFrame) -> None:
    encoding = sys.stdout.encoding or "utf-8"
    if odd := [x for x in _labels(table) if x.encode(encoding, "ignore").decode(encoding) != x]:
        warn(
            f"Standard output is in {encoding}, so these labels are written with escapes: "
            f"{first_five(odd, len(odd))}. A file named by --output holds them as they are.",
            DataWarning,
        )


def _defused(table: pd.DataFrame) -> pd.DataFrame:
    """Mark the text that a spreadsheet would run as a formula, and say so."""
    changes = {x: escape.spreadsheet(x) for x in _labels(table) if escape.spreadsheet(x) != x}
    if not changes:
        return table
    warn(
        f"These labels were given a leading apostrophe, so that a spreadsheet keeps them as text: "
        f"{first_five(changes, len(changes))}. .xlsx and .parquet hold them as they are.",
        DataWarning,
    )
    return table.replace(changes)


def _write_workbook(table: pd.DataFrame, file: IO[bytes]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.cell.rich_text import CellRichText

    if len(table) > _EXCEL_ROWS:
        raise LimitError(
            f"The table has {len(table):,} rows, and a sheet holds {_EXCEL_ROWS:,}. "
            "Write .csv or .parquet."
        )
    for label in _labels(table):
        if ILLEGAL_CHARACTERS_RE.search(label) or len(label) > _EXCEL_CHARACTERS:
            raise DataError(
                f"A workbook cannot hold the label {label[:80]!r}. Write .csv or .parquet."
            )
    book = Workbook(write_only=True)
    sheet = book.create_sheet("gnaredge")

    def cell(value: object) -> object:
        if isinstance(value, pd.Timestamp) and value.tz is None:
            return value.date() if value == value.normalize() else value.to_pydatetime()
        if isinstance(value, float) or (isinstance(value, int) and abs(value) < _EXCEL_INTEGERS):
            return None if pd.isna(value) else value
        # Excel reads _x0041_ as A, unless it is cut into two runs of text.
        runs = re.split(r"(?<=_)(?=x[0-9A-Fa-f]{4}_)", str(value))
        text = WriteOnlyCell(sheet, CellRichText(runs) if len(runs) > 1 else runs[0])
        text.data_type = "s"  # openpyxl would take a leading "=" for a formula.
        return text

    for row in [table.columns, *table.itertuples(index=False)]:
        sheet.append([cell(value) for value in row])
    book.save(file)
