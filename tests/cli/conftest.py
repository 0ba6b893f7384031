import re

import pytest

from gnaredge._cli import main
from tests import dense

AWKWARD = ["<script>alert(1)</script>", "=1+1", "$a$", r"$\frac{$", "Zürich"]


@pytest.fixture
def run(capsys):
    """Run a command, and leave out the line on the direction, which every read ends with."""

    def call(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        out, err = capsys.readouterr()
        return status, out, re.sub(r"gnaredge: note: Direction: .*\n", "", err)

    return call


@pytest.fixture
def awkward(tmp_path):
    pairs = [(a, b) for a in AWKWARD for b in AWKWARD if a != b][:15]
    values = dense.random_frame(edges=15)
    long = dense.frame(values, pairs, values.index.rename("date")).melt(ignore_index=False)
    long.to_csv(tmp_path / "<b>.csv")
    return tmp_path / "<b>.csv"
