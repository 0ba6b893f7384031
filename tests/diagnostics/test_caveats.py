"""The summary's caveats appear when they should, and their advice can be followed."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

from gnaredge import GNAREdge, GNAREx, datasets
from gnaredge._tools.advice import advised

TWO_WAY = "cluster", {"groups": ["source", "target"]}
OF_FIT = "cov_type", "loss", "method"


@pytest.mark.filterwarnings("ignore:.*negative variance")
@pytest.mark.parametrize(
    ("covariance", "n_nodes", "expected"),
    [
        (TWO_WAY, 19, True),
        (TWO_WAY, 20, False),
        (("dyadic",), 49, True),
        (("dyadic",), 50, False),
        (("cluster", {"groups": ["source", "time"]}), 8, False),
        (("jackknife",), 8, False),
    ],
)
def test_errors_that_rest_on_few_nodes_have_a_caveat(covariance, n_nodes, expected):
    edges = pd.MultiIndex.from_tuples(permutations(range(n_nodes), 2))
    df = pd.DataFrame(np.random.default_rng(0).normal(size=(12, len(edges))), columns=edges)
    text = " ".join(str(GNAREdge(df).fit(*covariance).summary()).split())
    assert ("tend to be too small" in text) == expected
    assert (f"rest on {n_nodes}." in text) == expected


@pytest.mark.filterwarnings("ignore::gnaredge.errors.InferenceWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"nowcast": True, "cov_type": "dyadic"},
        {"nowcast": True, "shared": False},
        {"alpha": "shrunk", "cov_type": "dyadic"},
        {"loss": "huber", "cov_type": "dyadic"},
    ],
    ids=str,
)
def test_a_joint_model_takes_all_the_advice_of_its_summary(options, monkeypatch):
    routes, airports = datasets.load_flights()[:90], datasets.load_airports()[:90]

    def fit(**given):
        of_fit = {name: given.pop(name) for name in OF_FIT if name in given}
        return GNAREx(routes, airports, transform="scale", **given).fit(**of_fit)

    monkeypatch.setattr("gnaredge._results.summary.Summary", lambda tables, notes: notes)
    cures = [dict(advised(note)) for note in fit(**options).summary() if advised(note)]
    assert cures
    for cure in cures:
        assert np.isfinite(fit(**options | cure).bse).all()
