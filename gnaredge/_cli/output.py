"""Write results to standard output, or to a file whose extension names the format."""

import sys
from collections.abc import Collection
from pathlib import Path
from typing import IO

import pandas as pd

from gnaredge._tools import escape
from gnaredge._tools.checks import first_five, warn
from gnaredge._tools.files import atomic_write
from gnaredge.errors import DataError, DataWarning, LimitError, SpecificationError
from gnaredge.tables import Summary

SUMMARIES = (".txt", ".html", ".tex", ".csv")
TABLES = (".csv", ".tsv", ".xlsx", ".parquet")
_EXCEL_ROWS = 1_048_575


def checked(output: str | None, source: str, formats: Collection[str] | None) -> Path | None:
    """Refuse a destination that cannot be written, before any work is done."""
    if output in (None, "-"):
        return None
    path = Path(str(output)).expanduser()
    if formats is not None and extension(path) not in formats:
        raise SpecificationError(f"--output must end in one of {', '.join(formats)}; got {output}.")
    if path.is_dir() or not path.parent.is_dir():
        raise SpecificationError(
            f"--output must name a file in a folder that exists; got {output}."
        )
    if path.exists() and Path(source).exists() and path.samefile(source):
        raise SpecificationError(
            f"--output would overwrite the input, {source}. Name another file."
        )
    return path


def extension(path: Path | None) -> str:
    return "" if path is None else path.suffix.lower()


def write_text(text: str, path: Path | None) -> None:
    if path is None:
        # A console that lacks a character shows its code rather than stopping the command.
        encoding = sys.stdout.encoding or "utf-8"
        print(text.encode(encoding, "backslashreplace").decode(encoding))
        return
    with atomic_write(path) as file:
        file.write(f"{text}\n".encode())


def write_summary(summary: Summary, path: Path | None) -> None:
    forms = {".html": summary.as_html, ".tex": summary.as_latex, ".csv": summary.as_csv}
    text = forms.get(extension(path), summary.as_text)()
    write_text('<meta charset="utf-8">\n' * (extension(path) == ".html") + text, path)


def write_table(table: pd.DataFrame, path: Path | None) -> None:
    if path is None:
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


def _defused(table: pd.DataFrame) -> pd.DataFrame:
    """Mark the text that a spreadsheet would run as a formula, and say so."""
    changes = {
        label: escape.spreadsheet(label)
        for name in table
        if table[name].dtype.kind not in "iufbM"
        for label in table[name].unique()
        if isinstance(label, str) and escape.spreadsheet(label) != label
    }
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

    if len(table) > _EXCEL_ROWS:
        raise LimitError(
            f"The table has {len(table):,} rows, and a sheet holds {_EXCEL_ROWS:,}. "
            "Write .csv or .parquet."
        )
    texts = table.select_dtypes(exclude=["number", "datetime"])
    for label in {str(label) for name in texts for label in texts[name].unique()}:
        if ILLEGAL_CHARACTERS_RE.search(label):
            raise DataError(f"A workbook cannot hold the label {label!r}. Write .csv or .parquet.")
    book = Workbook(write_only=True)
    sheet = book.create_sheet("gnaredge")

    def cell(value: object) -> object:
        if isinstance(value, pd.Timestamp) and value.tz is None:
            return value.date() if value == value.normalize() else value.to_pydatetime()
        if isinstance(value, int | float):
            return None if pd.isna(value) else value
        text = WriteOnlyCell(sheet, str(value))
        text.data_type = "s"  # openpyxl would take a leading "=" for a formula.
        return text

    for row in [table.columns, *table.itertuples(index=False)]:
        sheet.append([cell(value) for value in row])
    book.save(file)
