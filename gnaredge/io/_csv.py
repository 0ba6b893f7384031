"""CSV and its relatives. Python's csv module reads the first rows, and Arrow the rest."""

import csv
import io
import itertools
import re
from collections import Counter, defaultdict, deque
from collections.abc import Iterator
from functools import cache
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv as arrow_csv

from gnaredge._tools.types import Bools, Ints
from gnaredge.errors import ReadError
from gnaredge.io._cells import Cells, code_arrow, kind_of, text_array, to_text
from gnaredge.io._table import HEAD_CELLS, HEAD_ROWS, Body, Table

# A comma is also a decimal mark, and a space is in every title, so they come last.
_SEPARATORS = "\t;|, "
_DECLARED = re.compile(rb'"?sep=([^\w\r\n"\x80-\xff])"?[\r\n]')
# Any other tab only pads a cell, as accounting formats do.
_PARTING_TAB = re.compile(r'[^\s,;|$£€"]"? *\t[ \t]*"?[^\s,;|"]')
_BLOCK = 1 << 22


class Delimited(Table):
    """A text file in UTF-8."""

    sep: str

    def __init__(self, data: bytes, sep: str | None, skip: int) -> None:
        declared = _DECLARED.match(data)
        self.sep = sep or (declared[1].decode() if declared else _sniff(data, skip))
        if b"\r\r\n" in data[:_BLOCK]:
            data = data.replace(b"\r\r\n", b"\r\n")
        tabbed = re.compile(re.escape(self.sep).encode() + rb' *\t[ \t]*"')
        if self.sep not in "\t " and b"\t" in data[:_BLOCK] and tabbed.search(data, 0, _BLOCK):
            data = tabbed.sub(self.sep.encode() + b'"', data)
        if self.sep == " " or re.search(re.escape(self.sep).encode() + b' +"', data[:_BLOCK]):
            data = _unpadded(data, self.sep)
        self._data, self._ends, self.head = data, [0], []
        cells = 0
        for row, end in _rows(data, self.sep):
            self.head.append([to_text(cell) for cell in row])
            self._ends.append(end)
            cells += len(row) * (len(self.head) > skip)
            if len(self.head) >= skip + (HEAD_ROWS if cells < HEAD_CELLS else 30):
                break
        if declared:
            self.head[0] = []
        self._name_row_numbers()

    def _name_row_numbers(self) -> None:
        """Add the header cell that R's write.table leaves out above its row numbers."""
        rows = self.head[1:]
        if len(rows) > 2 and all(
            len(row) == len(self.head[0]) + 1 and row[0] == str(number)
            for number, row in enumerate(rows, 1)
        ):
            self.head[0].insert(0, "")

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        usual = Counter(len(row) for row in self.head[start:] if any(row)).most_common(1)
        width = max(usual[0][0] if usual else 0, max(keys + values) + 1)
        names = ["?"] * width if header is None else self.head[header]
        extra = list(range(len(names), width))
        keys = keys + [column for column in extra if column not in keys + values]
        table, ragged = self._parse(start, width, keys, values)
        regular = table.num_rows
        if ragged:
            table = pa.concat_tables([table, _padded(ragged, table.schema)])
        coded = {key: code_arrow(table[str(key)]) for key in keys}
        chunks = [chunk for column in values for chunk in table[str(column)].chunks]
        short = overfull = None
        if ragged or extra:
            named = max((i + 1 for i, name in enumerate(names) if name), default=0)
            short = _marked(regular, [len(row) < named for row in ragged])
            overfull = _marked(regular, [any(map(to_text, row[len(names) :])) for row in ragged])
            for column in set(extra) & set(coded):
                overfull |= coded[column].rows_where(bool)

        @cache
        def line_numbers() -> Ints:
            if not ragged:
                return np.arange(start + 1, start + 1 + regular)
            usual, odd = [], defaultdict[tuple[str, ...], deque[int]](deque)
            for number, row in enumerate(self._rows_from(start), start + 1):
                if len(row) in (0, width):
                    usual.append(number)
                else:
                    odd[tuple(row)].append(number)
            # Python and Arrow may disagree on a damaged line, whose number is then 0.
            last = [odd[row].popleft() if odd[row] else 0 for row in map(tuple, ragged)]
            return np.array([*(usual + [0] * regular)[:regular], *last], np.intp)

        def row_name(row: int) -> str:
            return f"row {(line_numbers()[row] or '?') if ragged else start + row + 1}"

        cells = Cells(pa.chunked_array(chunks, pa.string()))
        return Body(coded, cells, row_name, short, overfull, line_numbers)

    def count_rows(self) -> int:
        return self._count_lines(0)

    def _rows_from(self, start: int, strict: bool = False) -> Iterator[list[str]]:
        rows = _rows(self._data, self.sep, strict_from=start if strict else None)
        return (row for row, _ in itertools.islice(rows, start, None))

    def _parse(
        self, start: int, width: int, keys: list[int], values: list[int]
    ) -> tuple[Any, list[list[str]]]:
        """Return the lines that have `width` cells as a table, and the others."""
        lines: list[str] = []

        def set_aside(row: Any) -> str:
            lines.append(row.text)
            return "skip"

        offset = self._ends[start]
        has_quotes = self._data.find(b'"', offset) >= 0
        types = {str(key): pa.dictionary(pa.int32(), pa.string()) for key in keys}
        types |= {str(column): pa.string() for column in values}
        block = min(max(_BLOCK, 50 * int(np.diff(self._ends).max())), 1 << 30)
        try:
            table = arrow_csv.read_csv(
                pa.BufferReader(pa.py_buffer(self._data)[offset:]),
                arrow_csv.ReadOptions(column_names=list(map(str, range(width))), block_size=block),
                arrow_csv.ParseOptions(
                    delimiter=self.sep,
                    newlines_in_values=has_quotes,
                    ignore_empty_lines=False,
                    invalid_row_handler=set_aside,
                ),
                arrow_csv.ConvertOptions(
                    column_types=types, include_columns=list(types), check_utf8=False
                ),
            )
        except pa.ArrowInvalid as error:
            self._check_quotes(start)
            raise ReadError(f"The rows under the header cannot be read: {error}.") from error
        if has_quotes and table.num_rows + len(lines) < self._count_lines(offset):
            self._check_quotes(start)
        # Threads set lines aside in no fixed order.
        return table, [next(_rows(line.encode(), self.sep), ([], 0))[0] for line in sorted(lines)]

    def _count_lines(self, offset: int) -> int:
        ends = self._data.count(b"\n", offset) or self._data.count(b"\r", offset)
        return ends + (self._data[-1:] not in b"\r\n")

    def _check_quotes(self, start: int) -> None:
        """Refuse a stray quotation mark, which would swallow the lines after it."""
        for number, row in enumerate(self._rows_from(start, strict=True), start + 1):
            inner = (line for cell in row for line in cell.splitlines()[1:-1])
            if any(line.count(self.sep) == len(row) - 1 > 1 for line in inner):
                raise _open_quote(number)


def _open_quote(row: int) -> ReadError:
    return ReadError(
        f"A quotation mark in row {row} is not closed in its cell. Remove or close it."
    )


def _rows(
    data: bytes, sep: str, *, padded: bool = False, strict_from: int | None = None
) -> Iterator[tuple[list[str], int]]:
    """Yield each row, and the position of the byte after it."""
    position = 0

    def lines() -> Iterator[str]:
        nonlocal position
        for line in io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""):
            position += len(line.encode())
            yield line.strip(" \r\n") + "\n" if padded else line

    source = lines()
    reader = csv.reader(source, delimiter=sep, skipinitialspace=padded)
    for number in itertools.count():
        if number == strict_from:
            reader = csv.reader(source, delimiter=sep, strict=True)
        try:
            row = next(reader)
        except StopIteration:
            return
        except csv.Error as error:
            if "limit" in str(error):
                raise ReadError(
                    f"A cell in row {number + 1} is over {csv.field_size_limit():,} characters "
                    "long. Close its quotation mark, or check that the file is a table."
                ) from error
            raise _open_quote(number + 1) from error
        yield row, position


def _sniff(data: bytes, skip: int) -> str:
    """Return the separator that splits off a date or a number in the most lines."""
    lines = data[: 1 << 18].decode(errors="ignore").splitlines()[skip : skip + 100]
    scores = {}
    for sep in _SEPARATORS:
        rows = [next(csv.reader([line[:4000]], delimiter=sep), []) for line in lines]
        typed = [
            len(row)
            for row in rows
            if len(row) > 1 and any(kind_of(to_text(c)) in ("number", "date") for c in row[:20])
        ]
        scores[sep] = (len(typed), max(typed, default=0))
    if not any(_PARTING_TAB.search(line[:4000]) for line in lines):
        scores["\t"] = (0, 0)
    most = max(count for sep, (count, _) in scores.items() if sep != " ")
    if most <= scores[" "][0] / 10 > 0:
        return _between_labels(lines) or " "
    likely = [sep for sep in _SEPARATORS[:-1] if scores[sep][0] >= most / 2 > 0]
    plain = [sep for sep in _SEPARATORS if lines and all(sep in line for line in lines)]
    return next((sep for sep in likely if scores[sep][1] > 2), (likely or plain or ",")[0])


def _between_labels(lines: list[str]) -> str | None:
    """Return the separator of an edge list, whose only numbers are in labels or comments."""
    rows = [
        re.sub(r'"[^"]*"', "", line[:4000]) for line in lines if line.strip() and line[0] != "#"
    ]
    if any(sum(kind_of(word) in ("number", "date") for word in row.split()) > 1 for row in rows):
        return None
    return next((sep for sep in _SEPARATORS[:-1] if all(sep in row for row in rows)), None)


def _unpadded(data: bytes, sep: str) -> bytes:
    """Rewrite lines with spaces before their quotes, which Arrow would take for text."""
    text = io.StringIO()
    csv.writer(text, delimiter=sep).writerows(row for row, _ in _rows(data, sep, padded=True))
    return text.getvalue().encode()


def _padded(rows: list[list[str]], schema: Any) -> Any:
    columns = []
    for field in schema:
        position = int(field.name)
        cells = text_array([row[position] if position < len(row) else "" for row in rows])
        columns.append(cells if field.type == pa.string() else cells.dictionary_encode())
    return pa.table(columns, schema=schema)


def _marked(regular: int, ragged: list[bool]) -> Bools:
    return np.concatenate([np.zeros(regular, bool), np.array(ragged, bool)])
