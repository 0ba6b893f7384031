"""A weighted set of fits: its forecasts, intervals, summary and file."""

import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gnaredge
from gnaredge import GNAREdge, GNAREdgeProcess, graphs
from gnaredge._storage import archive
from gnaredge._storage.fits import describe_fit
from gnaredge.errors import StorageError
from gnaredge.evaluation.autoselect.forecaster import AutoForecaster, Member
from tests.dense import random_frame

FIXTURE = Path(__file__).parents[2] / "storage" / "averaged_version1" / "auto.gnar"
DF = random_frame()
FITS = GNAREdge(DF, transform="center").fit(), GNAREdge(DF, lags=2, transform="diff").fit()


def pair(nonnegative=False, call="call"):
    members = [Member(FITS[0], 2 / 3, call), Member(FITS[1], 1 / 3, call)]
    return AutoForecaster(members, nonnegative, ["A note."])


def test_forecasts_and_bounds_are_the_weighted_means():
    first, second = (fit.get_forecast(3).summary_frame() for fit in FITS)
    prediction = pair().get_forecast(3)
    assert_frame_equal(prediction.summary_frame(), (2 * first + second) / 3)
    assert_frame_equal(prediction.predicted_mean, pair().forecast("2023-07"))


def test_the_floor_holds_for_bounds_and_totals_still_add_up():
    free, floored = pair().get_forecast(3), pair(nonnegative=True).get_forecast(3)
    assert (free.predicted_mean < 0).any(axis=None)
    assert_frame_equal(floored.predicted_mean, free.predicted_mean.clip(lower=0))
    assert_frame_equal(floored.predicted_mean, pair(nonnegative=True).forecast(3))
    assert_frame_equal(floored.conf_int()[0], free.conf_int()[0].clip(lower=0))
    total = floored.total()
    assert_allclose(total.predicted_mean["network"], floored.predicted_mean.sum(axis=1))
    lower, upper = total.conf_int()
    assert ((lower >= 0) & (lower < total.predicted_mean)).all(axis=None)
    assert (total.predicted_mean < upper).all(axis=None)


@pytest.mark.parametrize("walk", [False, True])
def test_intervals_of_auto_cover_edges_and_totals(walk):
    graph = graphs.erdos_renyi(300, 450, seed=0)
    df = GNAREdgeProcess(graph, [0.4], [[0.3]]).simulate(72, seed=1)
    df = df.cumsum() if walk else df
    edges, totals = [], []
    for origin in range(60, 70, 3):
        prediction = gnaredge.auto(df.iloc[:origin]).get_forecast(3)
        actual = df.iloc[origin : origin + 3]
        outflows = actual.T.groupby(level=0).sum().T
        cases = (edges, prediction, actual), (totals, prediction.total("outflow"), outflows)
        for shares, predicted, values in cases:
            lower, upper = predicted.conf_int(0.2)
            values = values[lower.columns]
            shares.append(((lower <= values) & (values <= upper)).mean(axis=1).to_numpy())
    assert_allclose(np.mean(edges, axis=0), 0.8, atol=0.035)
    assert_allclose(np.mean(totals, axis=0), 0.8, atol=0.05)


def test_the_summary_keeps_text_from_a_file_as_text():
    summary = pair(call="<b>\\input{x}").summary()
    assert "2/3 * fit1.forecast(steps)" in str(summary)
    assert "&lt;b&gt;" in summary._repr_html_()
    assert "\\input" not in summary.as_latex()
    assert "fit2 = <b>" in summary.as_csv()


def reloaded(chosen):
    file = io.BytesIO()
    chosen.save(file)
    return gnaredge.load(file)


@pytest.mark.parametrize("copy", [reloaded, lambda chosen: pickle.loads(pickle.dumps(chosen))])
def test_a_copy_has_identical_forecasts_and_summary(copy):
    for chosen in pair(nonnegative=True), gnaredge.auto(random_frame(missing=0.1)):
        ours, theirs = (c.get_forecast(3).summary_frame() for c in (chosen, copy(chosen)))
        assert_frame_equal(theirs, ours, rtol=1e-10, atol=1e-12)
        assert str(copy(chosen).summary()) == str(chosen.summary())


def test_a_version_1_file_still_gives_its_forecasts():
    expected = json.loads(FIXTURE.with_suffix(".json").read_text())
    chosen = gnaredge.load(FIXTURE)
    assert len(chosen.fits) > 1
    assert_allclose(chosen.forecast(3), expected["forecast"], rtol=1e-10)
    assert chosen.code == expected["code"]


@pytest.mark.parametrize(
    ("fits", "weights", "fault"),
    [
        (FITS, [1.0], "do not match"),
        (FITS, [0.5, 0.6], "add up to 1"),
        (FITS, [1.5, -0.5], "'weight' is invalid"),
        ((FITS[0], GNAREdge(DF.iloc[:-1]).fit()), [0.5, 0.5], "different samples"),
    ],
)
def test_a_file_whose_parts_disagree_is_refused(fits, weights, fault):
    file, members = io.BytesIO(), [{"weight": weight, "call": ""} for weight in weights]
    arrays, metadata = archive.Arrays(), {"members": members, "nonnegative": True, "notes": []}
    records = [describe_fit(fit._fit, arrays) for fit in fits]
    archive.write(file, {"kind": "auto", "metadata": metadata, "fits": records}, arrays)
    with pytest.raises(StorageError, match=fault):
        gnaredge.load(file)
