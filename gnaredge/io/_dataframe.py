"""A pandas frame as a table."""

from typing import Any

import numpy as np
import pandas as pd

from gnaredge.errors import ReadError
from gnaredge.io._cells import Cells, code_pandas, join_cells, object_cells, to_text
from gnaredge.io._table import Body, Table, head_rows, row_from_zero


class Frame(Table):
    """A pandas frame. Its index counts as leading columns, unless it only numbers the rows."""

    has_names = True

    def __init__(self, frame: pd.DataFrame) -> None:
        if frame.columns.nlevels > 2:
            raise ReadError(
                f"The columns have {frame.columns.nlevels} levels; edges need two, source and "
                "target. Select one value, as in df['value']."
            )
        index = frame.index
        numbering = index.nlevels == 1 and index.name is None and index.dtype.kind in "iu"
        self._frame = frame
        self._levels = [] if numbering else list(map(index.get_level_values, range(index.nlevels)))
        swapped = list(frame.columns.names) == ["target", "source"]
        columns = frame.columns.swaplevel() if swapped else frame.columns
        names = [level.name for level in self._levels] + list(map(_label, columns))
        top = frame.iloc[: head_rows(len(names))]
        rows = zip(*self._levels, top.to_numpy(dtype=object).tolist(), strict=False)
        self.head = [list(map(to_text, names))]
        self.head += [[to_text(cell) for cell in (*row[:-1], *row[-1])] for row in rows]

    def body(self, header: int | None, start: int, keys: list[int], values: list[int]) -> Body:
        coded = {key: code_pandas(self._column(key)) for key in keys}
        lead = len(self._levels)
        if min(values, default=lead) >= lead:
            block = self._frame.iloc[:, [column - lead for column in values]]
            if all(dtype.kind in "fiu" for dtype in set(block.dtypes)):
                stacked = block.to_numpy(dtype=float, na_value=np.nan).T.ravel()
                return Body(coded, Cells(numbers=stacked), row_from_zero)
        return Body(
            coded, join_cells([_pandas_cells(self._column(c)) for c in values]), row_from_zero
        )

    def count_rows(self) -> int:
        return len(self._frame)

    def is_single(self, columns: list[int]) -> bool:
        kinds = [level.dtype for level in self._levels] + list(self._frame.dtypes)
        return any(str(kinds[c]).lower() in ("float32", "float[pyarrow]") for c in columns)

    def _column(self, position: int) -> Any:
        if position < 0:
            return self._frame.index
        lead = len(self._levels)
        return self._levels[position] if position < lead else self._frame.iloc[:, position - lead]


def _label(label: object) -> object:
    if not isinstance(label, tuple):
        return label
    parts = tuple(map(to_text, label))
    # reset_index() pads a column's name to two levels.
    return parts[0] if parts[1:] == ("",) else repr(parts)


def _pandas_cells(column: Any) -> Cells:
    if column.dtype.kind in "fiu":
        return Cells(numbers=column.to_numpy(dtype=float, na_value=np.nan))
    return object_cells(column.tolist())
