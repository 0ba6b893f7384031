"""Read flows from the files that people have."""

from gnaredge._load import load
from gnaredge.io._read_flows import read_flows
from gnaredge.lazy import LazyPanel

__all__ = ["LazyPanel", "load", "read_flows"]
