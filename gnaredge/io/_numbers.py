"""Read value cells as numbers: separators, currency signs, flags and marks for missing."""

import re
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnaredge._tools.advice import Message, advise
from gnaredge._tools.checks import counted, first_five
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import ReadError
from gnaredge.io._cells import (
    CURRENCY,
    FLAG,
    Cells,
    Where,
    is_mark,
    quoted,
    text_array,
    to_text,
)
from gnaredge.io._options import Options

_PIECE = 1 << 17
_SPACES = "[\\s\u00a0\u2009\u202f\u200b\ufeff]+"
_NIL = re.compile(rf"(?:{CURRENCY}) ?[-–]|[-–] ?(?:{CURRENCY})|nil", re.IGNORECASE)
_NARROW = {ord(sign) + 0xFEE0: sign for sign in "0123456789.,+-"}
_OTHER = {".": ",", ",": "."}


def _unambiguous_number(mark: str) -> str:
    """Return a pattern for the cells that are numbers only if `mark` is the decimal mark."""
    m, other = re.escape(mark), re.escape(_OTHER[mark])
    return (
        rf"\d{m}(?:\d\d?|\d{{4,}})(?:[^\d.,]*$|[eE])|\d{m}\d+[eE][-+]?\d"
        rf"|(?:^[^\d.,]*0?|\d{{4}}|\d[ '’{other}]\d{{3}}){m}\d+[^\d.,]*$"
        rf"|\d{other}\d{{2,3}}{other}\d{{3}}"
    )


def _number_pattern(mark: str) -> str:
    m, group = re.escape(mark), f"[ '’{_OTHER[mark]}]"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:{group}\d{{3}})+|[1-9]\d?(?:{group}\d\d)+{group}\d{{3}})"
    return rf"^[-+]?(?:{whole}(?:{m}\d*)?|{m}\d+)(?:[eE][-+]?\d+)?$"


@dataclass
class _Findings:
    """What one piece of a column held besides plain numbers."""

    marks: Counter[str] = field(default_factory=Counter)
    currencies: dict[str, int] = field(default_factory=dict)
    flagged: int = 0
    bad: int | None = None


def read_numbers(
    cells: Cells, sep: str | None, where: Where, options: Options, notes: list[str]
) -> Floats:
    """Return the cells as numbers, with NaN for missing. `sep` is that of a text file."""
    values = np.full(len(cells), np.nan) if cells.numbers is None else cells.numbers.copy()
    marks: Counter[str] = Counter()
    if cells.text is not None:
        pieces = list(_pieces(cells.text))
        decimal = options.decimal or _decimal_mark(pieces, sep, where, notes)
        with ThreadPoolExecutor(min(pa.cpu_count(), 8)) as pool:
            found = list(
                pool.map(lambda p: _read_piece(p[0], p[1], values, decimal, options), pieces)
            )
        _refuse_text(found, cells, decimal, where)
        marks = sum((piece.marks for piece in found), marks)
        if flagged := sum(piece.flagged for piece in found):
            notes.append(f"Dropped a flag such as [p] or * from {counted(flagged, 'number')}.")
    for number in numbers_in(options.na_values):
        hits = values == number
        marks[to_text(number)] += int(hits.sum())
        values[hits] = np.nan
    for number in numbers_in(options.zero_values):
        values[values == number] = 0
    if (infinite := np.isinf(values)).any():
        raise ReadError(
            f"The value in {where(int(infinite.argmax()))} is infinite. "
            + advise("Correct it, or read it as missing with {na_values}.", na_values=["inf"])
        )
    if marks := +marks:
        listed = (f"{quoted(mark)} ({count:,})" for mark, count in marks.most_common())
        notes.append(
            f"Read {counted(marks.total(), 'cell')} as missing: {first_five(listed, len(marks))}."
        )
    return values


def numbers_in(marks: tuple[str | float, ...]) -> list[float]:
    """Return the marks that are numbers, so that "-999" also finds -999.0."""
    pattern = r"-?(?:\d+(?:\.\d+)?|inf)"
    return [float(m) for m in marks if not isinstance(m, str) or re.fullmatch(pattern, m, re.I)]


def in_single(number: float) -> float:
    """Return a number as single precision stores it."""
    return float(np.float32(number)) if abs(number) <= float(np.finfo(np.float32).max) else number


def marks_in_single(options: Options) -> Options:
    """Return options whose marks also find themselves in single precision, as -999.9 needs."""

    def both(marks: tuple[str | float, ...]) -> tuple[str | float, ...]:
        return (*marks, *map(in_single, numbers_in(marks)))

    return replace(
        options, na_values=both(options.na_values), zero_values=both(options.zero_values)
    )


def _pieces(text: Any) -> Iterator[tuple[int, Any]]:
    """Yield the start and the cells of runs that are long enough to be worth a thread."""
    start, size, run = 0, 0, []
    for number, chunk in enumerate(text.chunks, 1):
        run.append(chunk)
        size += len(chunk)
        if size and (size >= _PIECE // 4 or number == text.num_chunks):
            cells = run[0] if len(run) == 1 else pa.concat_arrays(run)
            if _holds_byte(cells, b"\xef"):  # As full-width digits do.
                cells = text_array([cell.translate(_NARROW) for cell in cells.to_pylist()])
            yield start, cells
            start, size, run = start + size, 0, []


def _matches(cells: Any, pattern: str) -> Bools:
    found: Bools = pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)
    return found


def _holds_byte(cells: Any, wanted: bytes) -> bool:
    data = cells.buffers()[2]
    raw = b"" if data is None else data.to_pybytes()
    return any(byte in raw for byte in wanted)


def _decimal_mark(
    pieces: list[tuple[int, Any]], sep: str | None, where: Where, notes: list[str]
) -> str:
    """Find the decimal mark from the cells that only one mark explains."""
    doubtful: tuple[int, str] | None = None
    for start, cells in pieces:
        if not _holds_byte(cells, b".,"):
            continue
        for sample in (cells[:2000], cells):
            votes = {mark: int(_matches(sample, _unambiguous_number(mark)).sum()) for mark in ".,"}
            if any(votes.values()):
                return max(votes, key=votes.__getitem__)
        if doubtful is None and (hits := _matches(cells, r"\d[.,]\d{3}")).any():
            doubtful = start + int(hits.argmax()), to_text(cells[int(hits.argmax())].as_py())
    if doubtful is None:
        return "."
    position, text = doubtful
    # Those who write a decimal comma do not separate cells by commas, or price in pounds.
    if sep == "," or re.search("[£$]", text):
        if "," in text:
            cure = advise("{decimal} says otherwise.", decimal=",")
            notes.append(f"Read the comma in {quoted(text)} as thousands; " + cure)
        return "."
    raise ReadError(
        f"In {where(position)}, {quoted(text)} may hold decimals or thousands, and no other value "
        + advise("settles which. Give {decimal}", decimal=".")
        + advise(" or {decimal}.", decimal=",")
    )


def _read_piece(start: int, cells: Any, out: Floats, decimal: str, options: Options) -> _Findings:
    """Write the numbers in `cells` to `out`. Plain ones never meet a regular expression."""
    out = out[start : start + len(cells)]
    if decimal == "." and (numbers := _cast(cells)) is not None and np.isfinite(numbers).all():
        out[:] = numbers
        return _Findings()
    digits = pc.replace_substring(cells, decimal, "", max_replacements=1)
    plain = pc.ascii_is_decimal(digits).to_numpy(zero_copy_only=False)
    out[plain] = _to_floats(cells.filter(pa.array(plain)), decimal)
    rest = np.flatnonzero(~plain & (pc.binary_length(cells).to_numpy() > 0))
    coded = cells.take(pa.array(rest)).dictionary_encode()
    codes = coded.indices.to_numpy()
    numbers, findings = _read_distinct(coded.dictionary, np.bincount(codes), decimal, options)
    out[rest] = numbers[codes]

    def place(code: int) -> int:
        return start + int(rest[(codes == code).argmax()])

    findings.bad = None if findings.bad is None else place(findings.bad)
    findings.currencies = {sign: place(code) for sign, code in findings.currencies.items()}
    return findings


def _cast(cells: Any) -> Floats | None:
    try:
        cells[:200].cast(pa.float64())  # failing is slow, so fail early
        numbers: Floats = cells.cast(pa.float64()).to_numpy()
    except pa.ArrowInvalid:
        return None
    return numbers


def _to_floats(cells: Any, decimal: str) -> Any:
    pointed = cells if decimal == "." else pc.replace_substring(cells, ",", ".")
    return pointed.cast(pa.float64()).to_numpy()


def _read_distinct(
    cells: Any, counts: Any, decimal: str, options: Options
) -> tuple[Floats, _Findings]:
    findings = _Findings()
    text = pc.utf8_trim_whitespace(pc.replace_substring_regex(cells, _SPACES, " "))
    bare = pc.replace_substring_regex(text, FLAG, "")
    flagged = pc.not_equal(bare, text).to_numpy(zero_copy_only=False)
    signs = pc.struct_field(pc.extract_regex(bare, f"(?P<sign>{CURRENCY})"), [0])
    for pattern, replacement in (
        (r"""^="(.*)"$|^'(.*)$""", r"\1\2"),
        (rf"^([-+−–(]?) ?(?:{CURRENCY}) ?| ?(?:{CURRENCY})(\)?)$", r"\1\2"),
        (r"^\( ?(.*\d) ?\)$|^(.*\d)-$|^[-−–] ?(.*)$", r"-\1\2\3"),
    ):
        bare = pc.replace_substring_regex(bare, pattern, replacement)
    named = [mark for mark in options.na_values + options.zero_values if isinstance(mark, str)]
    is_named = pc.is_in(text, pa.array(named, pa.string())).to_numpy(zero_copy_only=False)
    valid = _matches(bare, _number_pattern(decimal)) & ~is_named
    chosen = pc.replace_substring_regex(
        bare.filter(pa.array(valid)), f"[ '’+{_OTHER[decimal]}]", ""
    )
    numbers = np.full(len(cells), np.nan)
    numbers[valid] = _to_floats(chosen, decimal)
    findings.flagged = int(counts[flagged & valid].sum())
    signs = pc.if_else(pa.array(valid), signs, None)
    for sign in signs.drop_null().unique().to_pylist():
        findings.currencies[sign] = pc.index(signs, sign).as_py()
    for code in np.flatnonzero(~valid).tolist():
        word = to_text(text[code].as_py())
        if word in options.zero_values or (word not in options.na_values and _NIL.fullmatch(word)):
            numbers[code] = 0
        elif word and (word in options.na_values or is_mark(word)):
            findings.marks[word] += int(counts[code])
        elif word:
            findings.bad = code
            break
    return numbers, findings


def _refuse_text(found: list[_Findings], cells: Cells, decimal: str, where: Where) -> None:
    if bad := [piece.bad for piece in found if piece.bad is not None]:
        text = cells.show(bad[0])
        cell = [text] if len(text) <= 200 else ...
        cure = advise("Correct it, or say what it stands for with {na_values} ", na_values=cell)
        cure += advise("or {zero_values}.", zero_values=cell)
        if re.fullmatch(_number_pattern(_OTHER[decimal]), text):
            taken = f"The decimal mark was taken to be {decimal!r}: "
            cure = Message(taken, advise("correct the cell, or give {decimal}."))
        raise ReadError(f"In {where(bad[0])}, {quoted(text)} is not a number. " + cure)
    currencies = {sign: at for piece in found[::-1] for sign, at in piece.currencies.items()}
    if len(currencies) > 1:
        one, other = sorted(currencies.values())[:2]
        raise ReadError(
            f"The values are in different currencies: {quoted(cells.show(one))} in {where(one)} "
            f"and {quoted(cells.show(other))} in {where(other)}. Convert them to one."
        )
