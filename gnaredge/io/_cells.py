"""Columns of cells (coded labels and values), and the kind of a cell: date, number or text."""

import datetime as dt
import decimal
import numbers
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from gnaredge._data.dates import MONTHS, is_moment
from gnaredge._tools.types import Bools, Floats

Codes: TypeAlias = NDArray[np.int32]
# Names the place in the input of a record or a row, such as "row 7 of sheet '2021'".
Where: TypeAlias = Callable[[int], str]
Kind: TypeAlias = Literal["blank", "number", "date", "mark", "text"]

# These patterns are also run by Arrow, so they keep to what RE2 and `re` share.
CURRENCY = (
    "(?:US|AU|CA|NZ|HK|[ACRS])?[$]|[£€¥₹₩₽₺₪₫₴₦฿]|zł|Kč|kr[.]?|Fr[.]|"
    "USD|EUR|GBP|CHF|JPY|CNY|AUD|CAD|NZD|SEK|NOK|DKK|PLN|CZK|INR|BRL|ZAR"
)
# The bare letters are the statistical offices' flags. A multiplier, such as k, m or bn, is none.
FLAG = (
    r"(?: ?\[[A-Za-z][A-Za-z0-9, ]{0,9}\]| ?\([a-z]\)| ?[*†‡]{1,3}"
    r"| (?:[EPRn]|[bcdefiprsuvz]{1,2}|[bcd][defip][efiprsu]|b?d?[ei]?pu|bd[ei]p|b?d[mn])"
    r"(?:[@|][A-Z])?| [@|][A-Z])$"
)
SPAN = r"^(.*\d)(?: (?:-|–|to) |–)(.*\d)(?: ?\([A-Z/]+\))?$|^(\d{4}-\d\d-\d\d)/(\d{4}-\d\d-\d\d)$"

_TIDY = r"^(?:[!-~]+(?: [!-~]+)*)?$"  # What `to_text` would leave as it is.

# What follows a year in Dutch, Japanese and Korean tables goes with the flags.
_FLAG = re.compile(FLAG + r"|(?<=^\d{4})(?:[JS]J00|年度?|년)$")
_WIDE_NUMBER = re.compile(r"(?=.*[０-９])[\d\s.,/:+−\-．，／：＋－年度月日QＱ]+")
_NUMBER = re.compile(
    rf"""(?:="|')?[-+−–( ]*(?:{CURRENCY})?[-+−–( ]*[.,]?\d[\d.,'’ ]*(?:[eE][-+]?\d+)?"""
    rf"""[-) ]*(?:{CURRENCY})?[)"]?""",
    re.ASCII,
)
_SUPPRESSED = re.compile(r"\[(?:[a-z]|low)\]|\.{2,3}|…|\*+|suppressed|confidential", re.IGNORECASE)
_MARK = re.compile(
    rf"{_SUPPRESSED.pattern}|[-–—−.:?/xcz]|-{{2,3}}|: ?[a-z]{{0,4}}(?:[@|][a-z]{{1,3}})?"
    r"|－|\((?:[a-z]|na)\)|\\n|<na>"
    r"|n[./]? ?[adp]\.?|nan|null|none|missing|withheld|unknown|k\. ?a\.|#[a-z/0]+[!?]?"
    r"|(?:data )?(?:not |un)(?:available|applicable|published|reported)\b.*|no data\b.*",
    re.IGNORECASE,
)
_TOTAL = re.compile(
    r"(?:(?:grand|sub|annual|row|column|\d{4})[- ]?)?(?:totals?|totale|totaal|sum|summe|gesamt"
    r"|insgesamt|average|mean)(?:\W.*)?|all(?: \w+)?",
    re.IGNORECASE,
)
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\ufeff\x1a"))


@dataclass(frozen=True, eq=False)
class Coded:
    """A column with few distinct cells: row i holds ``labels[codes[i]]``.

    The labels are Arrow text, or a pandas index if the input held dates or periods as such.
    They may repeat, and some may be unused.
    """

    codes: Codes
    labels: Any

    @property
    def is_text(self) -> bool:
        return not isinstance(self.labels, pd.Index)

    def texts(self) -> list[str]:
        """Return the labels, tidied."""
        # Parquet read in blocks meets every node again in each row group, so this must be quick.
        if self.is_text and pc.all(pc.match_substring_regex(self.labels, _TIDY)).as_py():
            return list(self.labels.to_numpy(zero_copy_only=False))
        return list(map(to_text, self.labels.to_pylist() if self.is_text else self.labels))

    def text(self, row: int) -> str:
        """Return one row's cell, tidied."""
        label = self.labels[int(self.codes[row])]
        return to_text(label.as_py() if self.is_text else label)

    def rows_where(self, test: Callable[[str], object]) -> Bools:
        """Mark the rows whose cell passes `test`."""
        return self.rows_with_labels(np.array([bool(test(text)) for text in self.texts()], bool))

    def rows_holding(self, cells: Sequence[object]) -> Bools:
        """Mark the rows that hold one of `cells`. The number 1 also finds 01 and 1.0."""
        texts = set(map(to_text, cells))
        wanted = {cell for cell in cells if _is_number(cell) and abs(_float(cell)) < 2**53}
        plain = re.compile(r"-?\d+(?:\.\d+)?").fullmatch
        return self.rows_where(lambda t: t in texts or (wanted and plain(t) and float(t) in wanted))

    def rows_with_labels(self, marked: Bools) -> Bools:
        """Mark the rows that hold a marked label."""
        return marked[self.codes] if marked.any() else np.zeros(len(self.codes), bool)

    def keep(self, rows: Bools) -> "Coded":
        """Return the marked rows, without the labels that only the others held."""
        codes = self.codes[rows]
        used = np.zeros(len(self.labels), bool)
        used[codes] = True
        if used.all():
            return Coded(codes, self.labels)
        labels = self.labels.filter(pa.array(used)) if self.is_text else self.labels[used]
        return Coded((np.cumsum(used, dtype=np.int32) - 1)[codes], labels)

    def first_row(self, labels: Bools | int) -> int:
        """Return the first row with this label, or with one of these."""
        hits = self.codes == labels if isinstance(labels, int) else labels[self.codes]
        return int(hits.argmax())


@dataclass(frozen=True, eq=False)
class Cells:
    """Value cells: Arrow text, numbers stored as such, or both, each empty where the other is."""

    text: Any = None
    numbers: Floats | None = None

    def __len__(self) -> int:
        return len(self.numbers) if self.numbers is not None else len(self.text or ())

    def keep(self, rows: Bools) -> "Cells":
        """Return the marked cells."""
        return Cells(
            None if self.text is None else self.text.filter(pa.array(rows)),
            None if self.numbers is None else self.numbers[rows],
        )

    def filled(self, pattern: str = r"\S") -> Bools:
        """Mark the cells that hold a number, or text in which `pattern` is found."""
        found = np.zeros(len(self), bool) if self.numbers is None else ~np.isnan(self.numbers)
        if self.text is not None:
            found |= pc.match_substring_regex(self.text, pattern).to_numpy()
        return found

    def show(self, position: int) -> str:
        """Return one cell as text."""
        text = "" if self.text is None else to_text(self.text[position].as_py())
        return text or ("" if self.numbers is None else to_text(self.numbers[position]))


def text_array(texts: Sequence[str]) -> Any:
    """Return Arrow text, even for no texts, or for half a surrogate pair."""
    try:
        return pa.array(texts, pa.string())
    except UnicodeError:
        return pa.array([text.encode(errors="backslashreplace") for text in texts], pa.string())


def code_objects(cells: Sequence[object]) -> Coded:
    """Return Python objects as a column of text."""
    return code_arrow(pa.chunked_array([text_array([to_text(cell) for cell in cells])]))


def code_arrow(column: Any) -> Coded:
    """Return a chunked Arrow column, of any type, as codes and labels."""
    if not pa.types.is_dictionary(column.type):
        column = column.dictionary_encode()
    column = column.combine_chunks() if column.num_chunks else pa.array([], column.type)
    codes, labels = column.indices.cast(pa.int32()), column.dictionary
    if codes.null_count:
        codes = codes.fill_null(len(labels))
        labels = pa.concat_arrays([labels, pa.nulls(1, labels.type)])
    if pa.types.is_timestamp(labels.type):
        labels = pd.DatetimeIndex(labels.to_pandas())
    elif labels.type in (pa.string(), pa.large_string()) or pa.types.is_integer(labels.type):
        labels = labels.cast(pa.string()).fill_null("")
    else:
        labels = text_array([to_text(label) for label in labels.to_pylist()])
    return Coded(codes.to_numpy(), labels)


def code_pandas(column: Any) -> Coded:
    """Return a Series, an index or an array as codes and labels."""
    try:
        codes, labels = pd.factorize(column, use_na_sentinel=False)
    except TypeError:
        return code_objects(list(column))
    if isinstance(labels, pd.CategoricalIndex):
        labels = pd.Index(labels.tolist())
    if not isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
        text = code_objects(labels.tolist())
        return Coded(text.codes[codes], text.labels)
    return Coded(codes.astype(np.int32), labels)


def join_coded(parts: Sequence[Coded]) -> Coded:
    """Put columns end to end."""
    if len(parts) == 1:
        return parts[0]
    starts = np.cumsum([0] + [len(part.labels) for part in parts], dtype=np.int32)
    codes = np.concatenate([part.codes + start for part, start in zip(parts, starts, strict=False)])
    labels = [part.labels for part in parts]
    if not any(part.is_text for part in parts) and len({str(x.dtype) for x in labels}) == 1:
        return Coded(codes, labels[0].append(labels[1:]))
    texts = [part.labels if part.is_text else text_array(part.texts()) for part in parts]
    return Coded(codes, pa.concat_arrays(texts))


def object_cells(cells: Sequence[Any]) -> Cells:
    """Return Python objects as value cells. A number never passes through text."""
    stored = [_is_number(cell) for cell in cells]
    pairs = list(zip(cells, stored, strict=True))
    text = text_array(["" if known else to_text(cell) for cell, known in pairs])
    found = np.array([_float(cell) if known else np.nan for cell, known in pairs], float)
    return Cells(pa.chunked_array([text]), found)


def join_cells(parts: Sequence[Cells]) -> Cells:
    """Put value cells end to end."""
    if len(parts) == 1:
        return parts[0]
    text = found = None
    if any(part.text is not None for part in parts):
        texts = ([pa.repeat("", len(p))] if p.text is None else p.text.chunks for p in parts)
        text = pa.chunked_array([chunk for chunks in texts for chunk in chunks], pa.string())
    if any(part.numbers is not None for part in parts):
        found = np.concatenate(
            [np.full(len(p), np.nan) if p.numbers is None else p.numbers for p in parts]
        )
    return Cells(text, found)


def _is_number(cell: object) -> bool:
    if type(cell) is float:
        return True
    real = isinstance(cell, numbers.Real | decimal.Decimal)
    return real and not isinstance(cell, bool | np.timedelta64)


def _float(number: Any) -> float:
    try:
        return float(number)
    except (OverflowError, ValueError):
        return np.inf


def to_text(cell: Any) -> str:
    """Return any cell as text, without padding or invisible characters."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="backslashreplace")
    if isinstance(cell, str):
        if not cell.isascii():
            cell = unicodedata.normalize("NFC", cell.translate(_INVISIBLE))
            cell = unicodedata.normalize("NFKC", cell) if _WIDE_NUMBER.fullmatch(cell) else cell
        return " ".join(cell.split()).strip("\x1a")
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return ""
    if isinstance(cell, float | np.floating):
        return "" if np.isnan(cell) else str(cell).removesuffix(".0")
    if isinstance(cell, dt.datetime):
        return cell.isoformat(" ").removesuffix(" 00:00:00")
    return str(cell)


def unflagged(text: str) -> str:
    """Drop a footnote or a status, such as [p] for provisional, from the end of a cell."""
    return _FLAG.sub("", text)


def is_mark(text: str) -> bool:
    """Tell whether `text` is a usual way to say that a value is missing."""
    return _MARK.fullmatch(text) is not None


def is_suppressed(text: str) -> bool:
    """Tell whether `text` hides a node. Unlike a value, a node may be called NA or X."""
    return _SUPPRESSED.fullmatch(text) is not None


def is_total(text: str) -> bool:
    """Tell whether `text` labels a sum or mean of other cells."""
    return _TOTAL.fullmatch(text) is not None


def is_span(text: str) -> bool:
    """Tell whether `text` is a period written as "start - end"."""
    match = re.match(SPAN, text)
    if match is None:
        return False
    start, end = filter(None, match.groups())
    return is_moment(start) and (is_moment(end) or bool(re.fullmatch(r"\d\d?:\d\d", end)))


def is_month(text: str) -> bool:
    """Tell whether `text` names a month."""
    return text.lower().rstrip(".") in MONTHS


@lru_cache(maxsize=4096)
def kind_of(text: str) -> Kind:
    """Say what a tidied cell looks like. Digits alone are a number, though they may be a date."""
    if not text:
        return "blank"
    if len(text) > 80:
        return "text"
    if is_mark(text):
        return "mark"
    bare = unflagged(text)
    if not bare.replace(".", "", 1).isdecimal() and (is_moment(bare) or is_span(bare)):
        return "date"
    return "number" if _NUMBER.fullmatch(bare) else "text"


def quoted(text: str) -> str:
    """Quote a cell for a message, cut short if it is long."""
    return repr(text if len(text) <= 60 else text[:57] + "...")


def most(test: Callable[[str], object], cells: list[str]) -> bool:
    """Tell whether more than half of the cells pass `test`."""
    return 2 * sum(bool(test(cell)) for cell in cells) > len(cells)
