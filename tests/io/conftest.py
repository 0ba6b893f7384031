import io
import re
import warnings
from pathlib import Path

import pandas as pd
import pytest

from gnaredge import read_flows
from gnaredge.errors import ReadWarning

MESSY = Path(__file__).parent / "messy"
QUIET = re.compile("Took the periods from the names of columns|The array's fill value is 0.*zero.$")


@pytest.fixture(scope="session")
def messy():
    return MESSY


@pytest.fixture(scope="session")
def read():
    """`read_flows` for text, bytes or anything it takes.

    It checks that notes are also warned, and leaves out those that are no reason to warn.
    """

    def read(data, **options):
        if isinstance(data, str | bytes):
            data = io.BytesIO(data.encode() if isinstance(data, str) else data)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", ReadWarning)
            frame = read_flows(data, **options)
        notes = frame.attrs.pop("notes", [])
        has_a_cell = options.get("lazy") or frame.notna().any(axis=None)
        if frame.columns.nlevels == 2 and has_a_cell:
            assert notes.pop().startswith("Direction: in ")
        if caught:
            assert len(caught) == bool(notes)
            assert all(note in str(caught[0].message) for note in notes)
        else:
            assert all(map(QUIET.match, notes))
        if notes := [note for note in notes if caught and not QUIET.match(note)]:
            frame.attrs["notes"] = notes
        return frame

    return read


def _long(name):
    types = {"source": str, "target": str}
    blank = {"value": [""]}
    return pd.read_csv(
        MESSY / name, dtype=types, keep_default_na=False, na_values=blank, parse_dates=["date"]
    )


@pytest.fixture
def long():
    """clean.csv as pandas reads it."""
    return _long("clean.csv")


@pytest.fixture(scope="session")
def pivoted():
    """The expected panel of a long frame or of a clean file, by pandas alone."""

    def pivoted(table):
        table = _long(table) if isinstance(table, str) else table
        panel = table.pivot(index="date", columns=["source", "target"], values="value")
        return panel.sort_index(axis=1).asfreq("MS").rename_axis("period")

    return pivoted


@pytest.fixture
def clean(pivoted):
    return pivoted("clean.csv")
