"""From the bytes of a file to UTF-8: decompress, then decode."""

import bz2
import codecs
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import pyarrow as pa

from gnaredge._tools.advice import advise
from gnaredge.errors import LimitError, ReadError
from gnaredge.io._table import require_room

_DECOMPRESSORS: dict[bytes, Callable[[Any], Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ\0": lzma.open,
    b"\x28\xb5\x2f\xfd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_DOTS = re.compile(r"(?<![^/\\])\.\.?[/\\]")  # As in ./flows.csv, which is no hidden file.
_DAMAGE_ERRORS = (OSError, EOFError, ValueError, lzma.LZMAError, zlib.error)
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What Western text does not hold: rare signs, runs of accents, a capital accent after a small
# letter, a dash or a sign inside a word, and UTF-8.
_NOT_WESTERN = re.compile(
    rb"[\x81-\x83\x88\x89\x8b\x8d\x8f\x90\x98\x9b\x9d\x9f\xa4\xa6\xa8\xac\xaf\xb8]|[\xc0-\xff]{4}"
    rb"|[a-z][\xc0-\xd6\xd8-\xde\x8a\x8c\x8e]|[A-Za-z][\x80\x82-\x87\xa1-\xb3\xb5-\xbf][a-z]"
    rb"|[\xc2\xc3][\x80-\xbf]"
)


def decompress(data: bytes) -> bytes:
    """Return the contents of a compressed file; other data pass unchanged."""
    with _unpacking():
        for magic, opener in _DECOMPRESSORS.items():
            if data.startswith(magic):
                return _read_all(opener(io.BytesIO(data)))
    return data


def zip_members(data: bytes) -> dict[str, tuple[int, Callable[[], bytes]]] | None:
    """Return the size of each file in a zip and a way to read it; None for a workbook or no zip."""
    if not data.startswith(b"PK\x03\x04"):
        return None
    with _unpacking():
        archive = zipfile.ZipFile(io.BytesIO(data))
    if {"[Content_Types].xml", "mimetype"} & set(archive.namelist()):
        return None

    def read(member: zipfile.ZipInfo) -> bytes:
        require_room(member.file_size)
        with _unpacking():
            return _read_all(archive.open(member))

    files = (member for member in archive.infolist() if not member.is_dir())
    return {_DOTS.sub("", m.filename): (m.file_size, partial(read, m)) for m in files}


@contextmanager
def _unpacking() -> Iterator[None]:
    try:
        yield
    except (LimitError, ReadError):
        raise
    except RuntimeError as error:
        raise ReadError(
            "The zip archive needs a password, or a method of compression that Python lacks, such "
            "as Deflate64. Unpack it with another program, and read its files."
        ) from error
    except (*_DAMAGE_ERRORS, zipfile.BadZipFile) as error:
        raise ReadError(
            f"The file is damaged or cut short ({error}). Download or save it again."
        ) from error


def _read_all(stream: Any) -> bytes:
    contents = io.BytesIO()
    with stream:
        while block := stream.read(1 << 24):
            contents.write(block)
            require_room(contents.tell())
    return contents.getvalue()


def to_utf8(data: bytes, encoding: str | None, notes: list[str]) -> bytes:
    """Return text in any encoding as UTF-8 without a byte-order mark."""
    encoding = encoding or _declared(data)
    if encoding is None and b"\0" in data[:4096] and re.search(rb"[\1-\x08\x80-\xff]", data[:4096]):
        raise ReadError(
            "The file is binary, in no format that gnaredge knows: it holds a zero byte in row "
            f"{_row_at(data, data.index(0))}. Save it as CSV, a workbook or Parquet."
        )
    if encoding in (None, "utf-8") and _is_utf8(data):
        converted = data
    else:
        converted = _decode(data, encoding or _guess(data, notes)).encode(errors="replace")
    if b"\0" in converted:
        raise ReadError(
            "The file is not text, a workbook or Parquet: it holds a zero byte in row "
            f"{_row_at(converted, converted.index(0))}. "
            + advise("Save it as CSV, or give {encoding}.")
        )
    return converted.removeprefix(codecs.BOM_UTF8)


def _declared(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:400]
    for zeros, encoding in ((start[1::2], "utf-16-le"), (start[::2], "utf-16-be")):
        if zeros.count(0) > len(start) / 3:
            return encoding
    return "utf-8" if data.startswith(codecs.BOM_UTF8) else None


def _is_utf8(data: bytes) -> bool:
    if data.isascii():
        return True
    ends = pa.array([0, len(data)], pa.int64()).buffers()[1]
    try:
        pa.Array.from_buffers(pa.large_string(), 1, [None, ends, pa.py_buffer(data)]).validate(
            full=True
        )
    except pa.ArrowInvalid:
        return False
    return True


def _guess(data: bytes, notes: list[str]) -> str:
    if odd := _NOT_WESTERN.search(data, 0, 1 << 22):
        raise ReadError(
            "The file is neither UTF-8 nor Western European text: row "
            f"{_row_at(data, odd.start())} holds {data[max(0, odd.start() - 8) : odd.end() + 8]!r}"
            + advise(". Name its encoding with {encoding}")
            + _readings(data, odd.start())
        )
    notes.append(
        advise("The file is not UTF-8: read as Windows-1252. If names look wrong, give {encoding}.")
    )
    return "cp1252"


def _decode(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except UnicodeError as error:
        row = _row_at(data, getattr(error, "start", 0))
        raise ReadError(
            f"Row {row} is not valid {encoding}. "
            + advise("Name the file's encoding with {encoding}")
            + _readings(data, getattr(error, "start", 0))
        ) from error


def _readings(data: bytes, position: int) -> str:
    """Show a cell in each usual encoding that can read its line."""
    line, shown = data[data.rfind(b"\n", 0, position) + 1 :][:10_000].split(b"\n")[0], []
    for name in ("cp1252", "cp1250", "cp1251", "mac_roman", "shift_jis", "gbk", "cp949"):
        cells = [c for c in re.split("[,;\t]", line.decode(name, "replace")) if not c.isascii()]
        if cells and "\ufffd" not in "".join(cells):
            shown.append(f"{name!r} gives {cells[0][:30]!r}")
    return f": {', '.join(shown)}." if shown else "."


def _row_at(data: bytes, position: int) -> int:
    return data.count(b"\n", 0, position) + 1
