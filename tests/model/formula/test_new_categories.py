"""A category that appears after the fit is refused, with cures that work."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from gnaredge import GNAREdge
from gnaredge.errors import DataError

ROWS = [(t, *e) for t in range(30) for e in permutations("ABCDE", 2) if t >= 20 or "E" not in e]
TABLE = pd.DataFrame(ROWS, columns=["t", "source", "target"])
TABLE["y"] = np.random.default_rng(0).normal(size=len(TABLE))
TABLE["kind"] = TABLE["source"].str.lower()
OLD, NEW = TABLE[TABLE["t"] < 20], TABLE[TABLE["t"] >= 20]


def fit(term, table):
    keys = {"time": "t", "source": "source", "target": "target"}
    return GNAREdge.from_formula(f"y ~ own(1) + {term}", table, **keys).fit()


@pytest.mark.parametrize("term", ["C(source)", "C(target)", "C(kind)"])
def test_a_new_category_needs_a_new_model(term):
    res, cure = fit(term, OLD), "refit=True keeps them.*from_formula on the old and new rows"
    for refit in False, True:
        with pytest.raises(DataError, match=cure):
            res.append(NEW, refit=refit)
        with pytest.raises(DataError, match=cure):
            res.apply(TABLE, refit=refit)
    assert len(fit(term, pd.concat([OLD, NEW])).params) == len(res.params) + 1


def test_edge_effects_take_a_new_node_as_advised():
    with pytest.raises(DataError, match=r"edge_effects\(\) takes new nodes"):
        fit("C(source)", OLD).append(NEW, refit=True)
    longer = fit("edge_effects()", OLD).append(NEW, refit=True)
    assert_allclose(longer.params, fit("edge_effects()", TABLE).params)


def test_listed_levels_must_gain_the_new_one():
    with pytest.raises(DataError, match="list it in levels="):
        fit("C(source, levels=['A', 'B', 'C', 'D'])", OLD).append(NEW, refit=True)
