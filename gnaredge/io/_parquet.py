"""Parquet files and folders, Feather files and Arrow tables."""

import itertools
import json
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from gnaredge.errors import ReadError
from gnaredge.io._cells import (
    Cells,
    Coded,
    code_arrow,
    code_pandas,
    join_cells,
    object_cells,
    to_text,
)
from gnaredge.io._table import Body, Table, damage_reported, head_rows, row_from_zero

_COLUMNAR = {b"PAR1": "parquet", b"ARROW1": "feather"}


class Columnar(Table):
    """A `pyarrow.dataset.Dataset`, such as a Parquet file. Only the chosen columns are read."""

    has_names = True
    _first_row = 0

    def __init__(self, dataset: Any, schemas: dict[str, Any] | None = None) -> None:
        self.dataset, self._schemas = dataset, schemas or {}
        self._fields = list(dataset.schema)
        files = [set(schema.names) for schema in self._schemas.values()]
        self.patchy = set.union(*files) - set.intersection(*files) if files else ()
        top = dataset.head(head_rows(len(self._fields)))
        columns = [_as_objects(*pair) for pair in zip(top.columns, self._fields, strict=True)]
        self.head = [list(map(_name, self._fields))]
        self.head += [list(map(to_text, row)) for row in zip(*columns, strict=True)]

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        self.require_everywhere([key for key in keys if key >= 0] + values * (len(values) == 1))
        coded = {key: self._key(key) if key >= 0 else self._numbering() for key in keys}
        table = self._columns([self._fields[column].name for column in values])
        cells, first = join_cells(list(map(_arrow_cells, table.columns))), self._first_row
        return Body(coded, cells, lambda row: row_from_zero(first + row))

    def count_rows(self) -> int:
        return int(self.dataset.count_rows())

    def is_single(self, columns: list[int]) -> bool:
        names = {self._fields[column].name for column in columns}
        fields = itertools.chain(self._fields, *self._schemas.values())
        return any(field.type == pa.float32() and field.name in names for field in fields)

    def require_everywhere(self, columns: list[int]) -> None:
        """Refuse a folder in which only some of the files have one of these columns."""
        for name in (self._fields[column].name for column in columns):
            lacking = [file for file, schema in self._schemas.items() if name not in schema.names]
            if 0 < len(lacking) < len(self._schemas):
                raise ReadError(
                    f"The file {lacking[0]!r} has no column {name!r}, as others have. Give the "
                    "files' columns the same names, or move it out of the folder."
                )

    def _columns(self, names: list[str]) -> Any:
        return self.dataset.to_table(columns=names)

    def _key(self, key: int) -> Coded:
        field = self._fields[key]
        column = self._columns([field.name]).column(0)
        periods = _pandas_periods(column, field)
        coded = code_arrow(column) if periods is None else code_pandas(periods)
        # A stored dictionary may hold categories that no row has.
        return coded.keep(np.ones(len(coded.codes), bool))

    def _numbering(self) -> Coded:
        rows = pd.RangeIndex(self.dataset.count_rows())
        for index in (self.dataset.schema.pandas_metadata or {}).get("index_columns", []):
            if isinstance(index, dict):
                stored = pd.RangeIndex(index["start"], index["stop"], index["step"])
                rows = stored if len(stored) == len(rows) else rows
        return code_pandas(rows)


class Batch(Columnar):
    """Some columns of the rows of a dataset from `first_row` on. Its layout is already known."""

    def __init__(self, schema: Any, rows: Any, first_row: int) -> None:
        self._fields, self._rows, self._first_row = list(schema), rows, first_row
        self._schemas = {}

    def _columns(self, names: list[str]) -> Any:
        return pa.Table.from_batches([self._rows.select(names)])


def _name(field: Any) -> str:
    """Return a column's name. pandas stores an index without one, often just the rows' numbers."""
    if field.name.startswith("__index_level_"):
        return "index" if pa.types.is_integer(field.type) else ""
    return to_text(field.name)


def _pandas_periods(column: Any, field: Any) -> pd.Index | None:
    """Return a column of pandas periods, whether or not pandas has told Arrow of its type."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return pd.Index(column.to_pandas())
    metadata = field.metadata or {}
    if metadata.get(b"ARROW:extension:name") != b"pandas.period":
        return None
    freq = json.loads(metadata[b"ARROW:extension:metadata"])["freq"]
    return pd.PeriodIndex.from_ordinals(column.fill_null(pd.NaT.value).to_numpy(), freq=freq)


def _as_objects(column: Any, field: Any) -> list[Any]:
    periods = _pandas_periods(column, field)
    return list(column.to_pylist() if periods is None else periods)


def _arrow_cells(column: Any) -> Cells:
    kind = column.type
    if pa.types.is_integer(kind) or pa.types.is_floating(kind):
        return Cells(numbers=column.cast(pa.float64(), safe=False).to_numpy())
    if pa.types.is_decimal(kind):  # Arrow's direct cast can be off in the last digit
        return Cells(numbers=column.cast(pa.string()).cast(pa.float64()).to_numpy())
    if kind in (pa.string(), pa.large_string()):
        return Cells(column.cast(pa.string()).fill_null(""))
    return object_cells(column.to_pylist())


def columnar_format(start: bytes) -> str | None:
    """Return "parquet" or "feather" if a file that starts so is one of them."""
    return next((kind for magic, kind in _COLUMNAR.items() if start.startswith(magic)), None)


def open_columnar(source: Any, kind: str | None = None) -> Columnar:
    """Open an Arrow table, or the path or the bytes of a file in the format `kind`."""
    from pyarrow import dataset, fs

    with damage_reported("Parquet file" if kind == "parquet" else "Arrow table"):
        if kind is None:
            return Columnar(dataset.dataset(source))
        if isinstance(source, bytes):
            form = dataset.ParquetFileFormat() if kind == "parquet" else dataset.IpcFileFormat()
            part = form.make_fragment(pa.py_buffer(source))
            return Columnar(dataset.FileSystemDataset([part], part.physical_schema, form))
        path = str(source.resolve())
        return Columnar(dataset.dataset(path, format=kind, filesystem=fs.LocalFileSystem()))


def open_parquet_folder(folder: Path, names: list[str]) -> Columnar:
    """Open these files of a folder as one table, with the types that hold all their values."""
    from pyarrow import dataset, fs, parquet

    root, schemas, schema = folder.resolve(), {}, None
    for name in names:
        with damage_reported(f"Parquet file {name!r}"):
            schemas[name] = own = _decoded(parquet.read_schema(root / name))
        try:
            schema = pa.unify_schemas([schema or own, own], promote_options="permissive")
        except pa.ArrowException as error:
            raise ReadError(
                f"The file {name!r} stores a column in another type than {names[0]!r} ({error}). "
                "Store them alike, or list the files in place of their folder."
            ) from error
    assert schema is not None
    # Arrow would infer the type of a partition, and read the node 01 as 1.
    levels = (level for name in names for level in name.split("/")[:-1] if "=" in level)
    keys = dict.fromkeys(unquote(level.partition("=")[0]) for level in levels)
    parts = pa.schema([(key, pa.string()) for key in keys if key not in schema.names])
    with damage_reported("Parquet folder"):
        files = dataset.dataset(
            [(root / name).as_posix() for name in names],
            pa.unify_schemas([schema, parts]),
            format="parquet",
            filesystem=fs.LocalFileSystem(),
            partitioning=dataset.partitioning(parts, flavor="hive"),
            partition_base_dir=root.as_posix(),
        )
        return Columnar(files, schemas)


def _decoded(schema: Any) -> Any:
    """Return a schema whose categories are plain cells, since only some files may code them."""
    plain = (
        f.with_type(f.type.value_type) if pa.types.is_dictionary(f.type) else f for f in schema
    )
    return pa.schema(plain, schema.metadata)
