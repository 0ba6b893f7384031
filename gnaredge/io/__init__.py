"""Read flows from the files that people have."""

from pkgutil import resolve_name as _resolve_name
from typing import Any as _Any

from gnaredge.io._read_flows import read_flows
from gnaredge.lazy import LazyPanel

__all__ = ["LazyPanel", "load", "read_flows"]


def __getattr__(name: str) -> _Any:
    # `load` needs every model, which reading a table of flows should not wait for.
    if name == "load":
        return _resolve_name("gnaredge:load")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
