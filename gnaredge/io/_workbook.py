"""Excel and OpenDocument workbooks, read by calamine."""

import io
import re
import zipfile
from typing import IO, Any

from gnaredge._tools.advice import advise
from gnaredge._tools.checks import first_five, nearest
from gnaredge._tools.limits import require_memory
from gnaredge.errors import ReadError
from gnaredge.io._cells import code_objects, object_cells, to_text
from gnaredge.io._options import Key, Options
from gnaredge.io._table import Body, Table, damage_reported, head_rows, require_room

# A cell that holds something. The sheet's own <dimension> is optional, and counts mere formats.
_FILLED = re.compile(rb"""[<:]c\s[^<>]*?\br=["']([A-Z]{1,3})(\d{1,9})[^<>/]*>\s*<[^/]""")
_BYTES_PER_CELL = 48


class Sheet(Table):
    """A worksheet, as rows of Python objects that are all of one length."""

    def __init__(self, sheet: Any, skip: int) -> None:
        rows = sheet.to_python(skip_empty_area=False) if sheet.height else []
        self.sheet, self._rows = sheet.name, rows
        self._merged = sheet.merged_cell_ranges or []
        count = skip + max(50, head_rows(len(rows[0]) if rows else 0))
        self.head = [[to_text(cell) for cell in row] for row in rows[:count]]

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        rows = self._rows[start:]
        return Body(
            {key: code_objects(self._labels(key, start)) for key in keys},
            object_cells([row[column] for column in values for row in rows]),
            lambda row: f"row {start + row + 1}",
        )

    def count_rows(self) -> int:
        return len(self._rows)

    def _labels(self, column: int, start: int) -> list[Any]:
        """Return a column in which a label merged over several rows stands in each."""
        cells = [row[column] for row in self._rows]
        for (top, left), (bottom, _) in self._merged:
            if left == column and top >= start:
                for row in range(top + 1, min(bottom + 1, len(cells))):
                    cells[row] = cells[top]
        return cells[start:]


def open_sheets(contents: bytes, options: Options, notes: list[str]) -> list[Table]:
    """Return the sheets that were asked for, or else the visible ones."""
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    with damage_reported("workbook"):
        _require_small_sheets(contents)
        book = CalamineWorkbook.from_filelike(io.BytesIO(contents))
        names = list(dict.fromkeys(_sheet_name(key, book.sheet_names) for key in options.sheet))
        for sheet in [] if names else book.sheets_metadata:
            if sheet.visible != SheetVisibleEnum.Visible:
                notes.append(f"Skipped the hidden sheet {sheet.name!r}.")
            elif sheet.typ == SheetTypeEnum.WorkSheet:
                names.append(sheet.name)
        if not names:
            raise ReadError(
                advise("The workbook has no visible worksheet. Name a hidden one with {sheet}.")
            )
        return [Sheet(book.get_sheet_by_name(name), options.header or 0) for name in names]


def _require_small_sheets(contents: bytes) -> None:
    """Refuse a sheet with a stray, distant cell: calamine allocates all that lies between."""
    if not contents.startswith(b"PK"):
        return
    with zipfile.ZipFile(io.BytesIO(contents)) as archive:
        require_room(sum(member.file_size for member in archive.infolist()))
        cells = 0
        for name in filter(re.compile(r"worksheets/[^/]+\.xml$").search, archive.namelist()):
            with archive.open(name) as member:
                letters, height = _extent(member)
            cells += height * sum((letter - 64) * 26**i for i, letter in enumerate(letters[::-1]))
            require_memory(
                _BYTES_PER_CELL * cells,
                f"A workbook with a sheet that reaches cell {letters.decode()}{height}",
                "Delete the rows and columns beyond the table, or save it as CSV.",
            )


def _extent(sheet: IO[bytes]) -> tuple[bytes, int]:
    """Return the letters of the last column, and the last row, that hold a value."""
    columns, height, text = {b""}, 0, b""
    while block := sheet.read(1 << 22):
        text = text[-1000:] + block
        if found := _FILLED.findall(text):
            letters, rows = zip(*found, strict=True)
            columns.update(letters)
            height = max(height, *map(int, set(rows)))
    return max(columns, key=lambda name: (len(name), name)), height


def _sheet_name(key: Key, names: list[str]) -> str:
    if isinstance(key, int) and key < len(names):
        return names[key]
    for name in sorted(names, key=lambda name: name != key):
        if name.strip().lower() == str(key).strip().lower():
            return name
    raise ReadError(
        f"There is no sheet {key!r}.{nearest(key, names)} The sheets, from position 0, are "
        f"{first_five(map(repr, names), len(names))}."
    )
