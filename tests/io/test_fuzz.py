"""Any input gives a sound frame or one of our errors, and a sound table is never misread."""

import csv
import datetime as dt
import io
import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gnaredge.errors import GNAREdgeError

NAMES = "date|year|month|source|target|value|A->B|B->A|('A', 'B')|2020|2021|2022-01|Total|id|"
WORDS = "A|B|NA|01|1|2|12|13|2020|2021|1,5|1.234|£3|[c]|-|inf|Jan|Q1|2022-01|2022-02|2022 Q1"
WORDS += '|2022-01-01|2022-01-02|01/02/2022|9999-12-31|0001-01-01|2022-01-01T00:00Z|44562|"|\n'
words = st.sampled_from(f"{NAMES}|{WORDS}".split("|")) | st.text(max_size=5)
objects = words | st.one_of(
    st.none(), st.floats(), st.integers(), st.booleans(), st.dates(), st.binary(max_size=2),
    st.datetimes(timezones=st.sampled_from([None, dt.UTC])), st.lists(st.integers(), max_size=1),
)  # fmt: skip
options = st.fixed_dictionaries(
    {},
    optional={
        "absent": st.just("zero"),
        "repeats": st.just("sum"),
        "directed": st.just(False),
        "dayfirst": st.booleans(),
        "freq": st.sampled_from(["h", "W", "M", "Y"]),
    },
)
columns = st.dictionaries(
    st.sampled_from(["time", "source", "target", "value", "header"]), st.integers(0, 4), max_size=4
)
TABLES = [
    ["date source target value", "2022-01-01 A B 1", "2022-02-01 A B 2", "2022-03-01 B A 3.5"],
    ["year month from to value", "2022 1 A B 1", "2022 2 A B 2", "2022 3 B A 3"],
    ["date A->B B->A", "2020 1 2", "2021 3 4", "2022 5 6"],
    ["source target 2022-01 2022-02", "A B 1 2", "B A 3 4"],
    ["source A B", "target B A", "2022-01 1 2", "2022-02 3 4"],
]


@st.composite
def spoiled(draw, cells):
    rows = [line.split() for line in draw(st.sampled_from(TABLES))]
    for _ in range(draw(st.integers(0, 4))):
        row = draw(st.sampled_from(rows))
        at = draw(st.integers(0, len(row)))
        row[at : at + draw(st.sampled_from([1, 1, 1, 0]))] = draw(st.lists(cells, max_size=1))
    return rows


def as_csv(rows, sep=","):
    csv.writer(text := io.StringIO(), delimiter=sep, escapechar=None).writerows(rows)
    return text.getvalue().encode(errors="replace")


def check(read, data, **options):
    try:
        frame = read(data, **options)
    except GNAREdgeError:
        return
    assert set(frame.dtypes) == {np.dtype(float)}
    assert not np.isinf(frame.to_numpy()).any()
    for labels in (frame.index, frame.columns):
        assert labels.is_unique
        assert labels.is_monotonic_increasing


@given(st.sampled_from([b"", b"PK\x03\x04", b"PAR1", b"\x1f\x8b", b"\xff\xfe"]), st.binary())
def test_any_bytes_give_a_frame_or_our_error(read, start, data):
    check(read, start + data)


@given(st.lists(st.lists(words, max_size=6), max_size=6), columns)
@pytest.mark.slow
def test_any_rows_give_a_frame_or_our_error(read, rows, columns):
    check(read, as_csv(rows), **columns)


@given(spoiled(words), st.sampled_from(",;\t "), options, st.just({}) | columns)
def test_a_spoiled_file_gives_a_frame_or_our_error(read, rows, sep, options, columns):
    check(read, as_csv(rows, sep), **options, **columns)


@given(spoiled(objects), options)
def test_a_spoiled_frame_gives_a_frame_or_our_error(read, rows, options):
    table = pd.DataFrame(itertools.zip_longest(*rows), dtype=object).T
    check(read, table[1:].set_axis(pd.Index(table.iloc[0], tupleize_cols=False), axis=1), **options)


nodes = st.sampled_from(
    ["A", "NA", "01", "1", "x", "a,b", "O'Hare", 'the "Hub"', "May", "2020", "é"]
)


@given(
    st.lists(st.tuples(nodes, nodes), min_size=1, max_size=5, unique=True),
    st.sampled_from(["long", "wide", "across"]),
    st.sampled_from(",;\t|"),
    st.sampled_from(["{:.2f}", "{:,.2f}", "£{:,.2f}", "{:.10e}"]),
    st.booleans(),
    st.integers(0, 99),
)
def test_a_sound_table_is_read_exactly(read, edges, layout, sep, form, comma, seed):
    months = ["2022-11", "2022-12", "2023-01"]
    values = np.random.default_rng(seed).integers(-(10**8), 10**8, (len(edges), 3)) / 100
    swap = str.maketrans(".,", ",.") if comma else {}
    cells = np.array([[form.format(value).translate(swap) for value in row] for row in values])
    rows = {
        "long": [["date", "source", "target", "value"]]
        + [[m, *edge, cells[e, t]] for e, edge in enumerate(edges) for t, m in enumerate(months)],
        "wide": [["date", *map("->".join, edges)], *np.column_stack([months, cells.T])],
        "across": [["source", "target", *months], *np.column_stack([edges, cells])],
    }[layout]
    frame = read(as_csv(rows, sep))
    found = {(str(s), str(t)): frame[s, t].tolist() for s, t in frame.columns}
    assert found == dict(zip(edges, values.tolist(), strict=True))
