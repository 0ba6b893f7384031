"""The container: an uncompressed zip of one JSON manifest and numbered .npy arrays."""

import hashlib
import json
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TypeVar

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from gnaredge._tools.advice import python
from gnaredge._tools.files import atomic_write
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints
from gnaredge._version import __version__
from gnaredge.errors import InputTypeError, LimitError, StorageError

FORMAT = "gnaredge"
VERSION = 3

_T = TypeVar("_T")
_MANIFEST = "manifest.json"
_ZIP = b"PK\x03\x04"
_FIRST_NAME = 30  # Where the name of a zip file's first member starts.
_FLOATS, _INTS = np.dtype("<f8"), np.dtype("<i8")


class Arrays:
    """The arrays to write, each distinct one once."""

    def __init__(self) -> None:
        self.items: list[NDArray[Any]] = []
        self._numbers: dict[object, int] = {}

    def add(self, values: Any) -> int:
        """Return the number under which an array of integers or floats will be stored."""
        array = np.asarray(values)
        array = array.astype(_INTS if array.dtype.kind in "iu" else _FLOATS, copy=False)
        digest = hashlib.sha256(array.ravel("A").data).digest()
        key = array.dtype.kind, array.shape, array.flags.f_contiguous, digest
        if key not in self._numbers:
            self._numbers[key] = len(self.items)
            self.items.append(array)
        return self._numbers[key]


class _Members:
    """The members of an open file of `size` bytes. Nothing larger than the file is allocated."""

    def __init__(self, file: zipfile.ZipFile, size: int) -> None:
        if sum(member.file_size for member in file.infolist()) > size:
            raise ValueError("its members claim more bytes than it has")
        self._file = file
        self._arrays: dict[int, NDArray[Any]] = {}

    def manifest(self) -> Any:
        with self._open(_MANIFEST) as stream:
            return json.load(stream)

    def array(self, number: int) -> NDArray[Any]:
        if number not in self._arrays:
            self._arrays[number] = self._read(_array_name(number))
        return self._arrays[number]

    def _open(self, name: str) -> IO[bytes]:
        member = self._file.getinfo(name)
        if member.compress_type != zipfile.ZIP_STORED or member.compress_size != member.file_size:
            raise ValueError(f"{name} is compressed")
        require_memory(member.file_size, f"{name} in the saved fit", "Open it on a larger machine.")
        return self._file.open(member)

    def _read(self, name: str) -> NDArray[Any]:
        with self._open(name) as stream:
            if npy.read_magic(stream) != (1, 0):
                raise ValueError(f"{name} is not in version 1.0 of the .npy format")
            shape, _, dtype = npy.read_array_header_1_0(stream)
            if dtype not in (_FLOATS, _INTS):
                raise ValueError(f"{name} holds {dtype}, not 64-bit numbers")
            if 8 * math.prod(shape) != self._file.getinfo(name).file_size - stream.tell():
                raise ValueError(f"{name} does not have the size that it declares")
        with self._open(name) as stream:
            return npy.read_array(stream, allow_pickle=False)


class Record:
    """An object of the manifest, whose fields are checked as they are read."""

    def __init__(self, fields: Any, members: _Members) -> None:
        require(isinstance(fields, dict), "an entry of the manifest is not an object")
        self._fields, self._members = fields, members

    def raw(self, key: str) -> Any:
        require(key in self._fields, f"{key!r} is absent")
        return self._fields[key]

    def __contains__(self, key: str) -> bool:
        return key in self._fields

    def has(self, key: str) -> bool:
        return self.raw(key) is not None

    def get(self, key: str, kind: type[_T]) -> _T:
        value: _T = self.raw(key)
        require(type(value) is kind, f"{key!r} is not of type {kind.__name__}")
        return value

    def marked(self, key: str) -> bool:
        """Return a flag that is written only where it is true."""
        return key in self._fields and self.get(key, bool)

    def each(self, key: str, kind: type[_T]) -> tuple[_T, ...]:
        values = self.get(key, list)
        require(all(type(value) is kind for value in values), f"{key!r} holds another type")
        return tuple(values)

    def count(self, key: str, least: int = 0, most: float = 2**53) -> int:
        value = self.get(key, int)
        require(least <= value <= most, f"{key!r} is out of range")
        return value

    def number(self, key: str, least: float = 0.0) -> float:
        value = self.raw(key)
        require(type(value) in (int, float) and least <= value < math.inf, f"{key!r} is invalid")
        return float(value)

    def choice(self, key: str, options: Sequence[_T]) -> _T:
        require(self.raw(key) in options, f"{key!r} is {self.raw(key)!r}")
        return options[options.index(self.raw(key))]

    def record(self, key: str) -> "Record":
        return Record(self.raw(key), self._members)

    def records(self, key: str) -> list["Record"]:
        return [Record(fields, self._members) for fields in self.get(key, list)]

    def array(self, key: str) -> NDArray[Any]:
        return self._members.array(self.count(key))

    def floats(self, key: str, *shape: int | None, gaps: bool = False) -> Floats:
        """Return finite numbers, or NaN too with `gaps`. None in `shape` is any length."""
        array = self._shaped(key, _FLOATS, shape)
        valid = not np.isinf(array).any() if gaps else np.isfinite(array).all()
        require(bool(valid), f"{key!r} is not finite")
        return array

    def positions(self, key: str, length: int | None, below: int, least: int = 0) -> Ints:
        array = self._shaped(key, _INTS, (length,))
        require(bool(((array >= least) & (array < below)).all()), f"{key!r} is out of range")
        return array.astype(np.intp)

    def _shaped(self, key: str, dtype: Any, shape: Sequence[int | None]) -> NDArray[Any]:
        array = self.array(key)
        fits = array.ndim == len(shape) and all(
            wanted in (None, found) for wanted, found in zip(shape, array.shape, strict=True)
        )
        require(fits and array.dtype == dtype, f"{key!r} has the wrong shape or type")
        return array


def require(condition: bool, fault: str) -> None:
    """Refuse a file whose parts do not agree. `opened` words the error."""
    if not condition:
        raise ValueError(fault)


def write(target: Any, content: dict[str, Any], arrays: Arrays) -> None:
    """Write a file. A path holds either its old content or all of the new, whatever happens."""
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    manifest = json.dumps(header | content, allow_nan=False).encode("ascii")
    if hasattr(target, "write"):
        _write_members(target, manifest, arrays)
        return
    with atomic_write(_path(target)) as stream:
        _write_members(stream, manifest, arrays)


def is_saved_fit(path: str) -> bool:
    """Tell a saved fit, even a truncated one, from a workbook or another zip file."""
    name = _MANIFEST.encode()
    try:
        # A pipe can be read only once, so it is left alone.
        if not _path(path).is_file():
            return False
        with _path(path).open("rb") as stream:
            start = stream.read(_FIRST_NAME + len(name))
    except (OSError, ValueError):
        return False
    return start.startswith(_ZIP) and start[_FIRST_NAME:] == name


@contextmanager
def opened(source: Any) -> Iterator[Record]:
    """Yield a file's manifest. Whatever fails while it is read becomes a `StorageError`."""
    is_stream = hasattr(source, "read")
    name = "The file" if is_stream else repr(str(_path(source)))
    with ExitStack() as stack:
        try:
            stream = source if is_stream else stack.enter_context(_path(source).open("rb"))
        except OSError as error:
            raise StorageError(f"{name} cannot be opened: {error.strerror}.") from error
        try:
            yield _manifest(stream, name, stack)
        except (StorageError, LimitError):
            raise
        except Exception as error:  # zipfile, json, numpy and pandas each have their own errors.
            raise StorageError(
                f"{name} is truncated or damaged ({str(error).rstrip('.')}). "
                "Copy it again, or save the fit again."
            ) from error


def _manifest(stream: IO[bytes], name: str, stack: ExitStack) -> Record:
    foreign = StorageError(
        f"{name} is not a saved gnaredge fit. Give a file that "
        + python(
            "results.save wrote; a pickle is opened with pickle.load, if you trust it.",
            "gnaredge fit --output wrote.",
        )
    )
    size = stream.seek(0, os.SEEK_END)
    stream.seek(0)
    if not _ZIP.startswith(stream.read(4)):
        raise foreign
    file = stack.enter_context(zipfile.ZipFile(stream))
    if _MANIFEST not in file.namelist():
        raise foreign
    members = _Members(file, size)
    fields = members.manifest()
    if not isinstance(fields, dict) or fields.get("format") != FORMAT:
        raise foreign
    manifest = Record(fields, members)
    if manifest.count("version", 1) > VERSION:
        raise StorageError(
            f"{name} is in version {fields['version']} of the format, and gnaredge {__version__} "
            f"reads up to version {VERSION}. Upgrade gnaredge."
        )
    return manifest


def _write_members(stream: IO[bytes], manifest: bytes, arrays: Arrays) -> None:
    # A bare ZipInfo carries no clock time, so the same fit gives the same bytes.
    with zipfile.ZipFile(stream, "w") as file:
        file.writestr(zipfile.ZipInfo(_MANIFEST), manifest)
        for number, array in enumerate(arrays.items):
            entry = zipfile.ZipInfo(_array_name(number))
            with file.open(entry, "w", force_zip64=array.nbytes > 2**30) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def _array_name(number: int) -> str:
    return f"arrays/{number}.npy"


def _path(target: object) -> Path:
    if not isinstance(target, str | os.PathLike):
        raise InputTypeError(f"Give a path or a binary file; got {type(target).__name__}.")
    return Path(target).expanduser()
