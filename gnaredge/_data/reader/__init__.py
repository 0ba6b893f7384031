"""Read flows from the files people have.

`sources` opens the input as tables; `header` and `layout` find what each column means from the
first rows alone; `records` screens the rows and melts every layout into one; `periods`, `nodes`
and `amounts` read the cells; `assemble` arranges them as periods by edges.
`row_groups` does the same for Parquet a block at a time, `zarr_store` reads Zarr, and `blocks`
makes a Dask array of either.
"""

from gnaredge._data.reader.api import read_flows

__all__ = ["read_flows"]
