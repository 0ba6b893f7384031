"""The keyword arguments that the reader advises work when they are given."""

import io
import pickle

import pytest

from gnaredge import read_flows
from gnaredge._tools.advice import advised
from gnaredge.errors import ReadError, ReadWarning

HEADER = "date;source;target;value\n"


@pytest.mark.parametrize(
    ("text", "totals"),
    [
        (HEADER + "2020-01;a;b;1\n2020-01;a;b;2\n2020-02;a;b;4", [7]),
        (HEADER + "2020-01;a;b;1,200\n2020-02;a;b;4", [1204, 5.2]),
        (HEADER + "2020-01;a;b;1\n2020-02;a;b;{closed}\n2020-03;a;b;4", [5, 5]),
        (HEADER + "2020-01;a;b;1\n2020-02;a;b;1e999\n2020-03;a;b;4", [5]),
        (HEADER + "2020-01;a;b;1\n2020-02;a;;2\n2020-02;a;b;4", [5]),
        ("date;source;target;trips;y\n2020-01;a;b;1;2\n2020-02;a;b;4;8", [5]),
    ],
)
def test_each_advised_argument_cures_the_error(read, text, totals):
    with pytest.raises(ReadError) as caught:
        read(text)
    cures = advised(pickle.loads(pickle.dumps(caught.value)))
    found = [read(text, **{name: value}).sum().sum() for name, value in cures]
    assert found == pytest.approx(totals)


def test_the_warning_carries_the_advice_of_every_note():
    text = HEADER + "2020-01;a;b;1\n2020-01;a;b;1\n2020-02;a;b;4\n2020-02;b;a;8"
    with pytest.warns(ReadWarning) as caught:
        notes = read_flows(io.StringIO(text)).attrs["notes"]
    assert list(map(type, notes)) == [str, str, str]
    frame = read_flows(io.StringIO(text), **dict(advised(caught[0].message)))
    assert frame.to_numpy().tolist() == [[2, 0], [4, 8]]
