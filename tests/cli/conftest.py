import pytest

from gnaredge._cli import main
from tests import dense

AWKWARD = ["<script>alert(1)</script>", "=1+1", "$a$", r"$\frac{$", "Zürich"]


@pytest.fixture
def run(capsys):
    def call(*words):
        try:
            status = main([str(word) for word in words])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return call


@pytest.fixture
def awkward(tmp_path):
    pairs = [(a, b) for a in AWKWARD for b in AWKWARD if a != b][:15]
    values = dense.random_frame(edges=15)
    long = dense.frame(values, pairs, values.index.rename("date")).melt(ignore_index=False)
    long.to_csv(tmp_path / "<b>.csv")
    return tmp_path / "<b>.csv"
