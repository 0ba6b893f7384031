"""A loaded fit is the saved one."""

import datetime as dt
import decimal
import fractions
import io
import json
import uuid
from pathlib import Path

import igraph
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import gnaredge
from gnaredge import Exog, GNAREdge, GNAREdgeResults
from gnaredge._storage import archive
from gnaredge.errors import StorageError
from gnaredge.evaluation.autoselect.forecaster import AutoForecaster, Member
from tests.by_hand import KEYS, World
from tests.dense import random_frame

FIXTURES = Path(__file__).parent / "version1"
WORLD = World(0.03)
TABLE, LATER = WORLD.split()
EXOG = {
    "fuel": Exog(WORLD.fuel, lags=[0, 2]),
    "distance": WORLD.distance,
    "price": WORLD.price,
    "output": Exog(WORLD.output, by="target"),
}


def reloaded(res):
    file = io.BytesIO()
    res.save(file)
    return gnaredge.load(file)


def assert_survives(res, exog=None):
    loaded = reloaded(res)
    assert_series_equal(loaded.params, res.params, check_exact=True)
    assert_frame_equal(loaded.cov_params(), res.cov_params(), rtol=1e-11)
    assert_frame_equal(loaded.resid, res.resid, rtol=1e-10, atol=1e-12)
    assert_frame_equal(loaded.forecast(3, exog), res.forecast(3, exog), rtol=1e-10, atol=1e-12)
    assert str(loaded.summary()) == str(res.summary())
    return loaded


@pytest.mark.parametrize(
    ("options", "fit"),
    [
        ({}, {"use_t": False}),
        ({"lags": [1, 3], "stages": [2, 0], "hold_back": 5}, {"cov_type": "HC1"}),
        ({"transform": ("log", "diff", "seasonal_diff", "center", "scale")}, {"loss": "huber"}),
        ({"alpha": "edge", "weights": WORLD.distance}, {"cov_type": "jackknife"}),
        ({"alpha": "edge", "weights": np.arange(196.0).reshape(14, 14)}, {"cov_type": "HC1"}),
        ({"alpha": "shrunk", "edge_effects": True, "weights": "leadlag"}, {"cov_type": "cluster"}),
        (
            {"groups": WORLD.groups, "neighbors": "group", "weights": "correlation"},
            {"cov_type": "cluster", "cov_kwds": {"groups": "edge"}},
        ),
        (
            {"trend": "ct", "seasonal": True, "workdays": ["2024-01-01"], "exog": EXOG},
            {"cov_type": "driscoll-kraay"},
        ),
    ],
)
def test_every_kind_of_fit_survives(options, fit):
    res, exog = GNAREdge(WORLD.df, **options).fit(**fit), options.get("exog")
    loaded = assert_survives(res, exog)
    intervals = [one.get_forecast(2, exog=exog).se_mean for one in (loaded, res)]
    assert_frame_equal(*intervals)
    assert_survives(loaded.append(WORLD.whole[48:50], exog=exog), exog)
    assert_survives(loaded.apply(WORLD.whole[20:50], exog=exog), exog)
    assert_series_equal(loaded.model.fit(**fit).params, res.params)


def test_a_fit_applied_to_another_network_survives():
    assert_survives(GNAREdge(WORLD.df).fit("driscoll-kraay").apply(random_frame(3)[:4]))


@pytest.mark.parametrize(
    "terms",
    [
        "0",
        "date.dt.dayofweek + fuel",
        "C(month, Sum) + np.log(fuel):regime + lag(np.abs(price), 2) + workdays(['2024-01-01'])",
        "season(4) + I(trend ** 2) + standardize(fuel) + bs(distance, df=4) + C(payer):output",
        "C(date.dt.quarter) + I((fuel > limit) & (regime != 'calm')) + edge_effects()",
    ],
)
def test_a_formula_survives_without_its_namespace(terms):
    formula = f"np.log(value) ~ own(1) + nbr(1, role='out_source') + {terms}"
    res = GNAREdge.from_formula(formula, TABLE, **KEYS, eval_env={"limit": 2.0}).fit()
    exog = None if terms == "0" else LATER
    loaded = assert_survives(res, exog)
    assert_frame_equal(loaded.append(LATER).resid, res.append(LATER).resid)


@pytest.mark.parametrize("term", ["half(fuel)", "fuel.round(1)", "I(fuel[:])", "np.cbrt(fuel)"])
def test_a_term_that_needs_code_is_refused_when_saving(term, tmp_path):
    names = {"half": lambda x: x / 2}
    res = GNAREdge.from_formula(f"value ~ own(1) + {term}", TABLE, **KEYS, eval_env=names).fit()
    with pytest.raises(StorageError, match="as a column"):
        res.save(tmp_path / "fit")
    assert not list(tmp_path.iterdir())


NODES = [
    [10, 2, 1],
    ["01", "1", 1],
    [1.5, float("inf"), 2**70],
    [("a", 1), ("a", (2, b"x")), frozenset([1, "b"])],
    ["<é>", "a->b", " "],
    [dt.date(2020, 1, 1), dt.datetime(2020, 1, 2, 3), dt.time(4, 5)],
    [decimal.Decimal("1.10"), fractions.Fraction(1, 3), uuid.UUID(int=5)],
    list(pd.date_range("2020", periods=3, tz="Europe/London")),
    list(pd.period_range("2020", periods=3, freq="Q")),
    list(pd.interval_range(0, 3)),
    list(pd.to_timedelta([1, 2, 3], unit="D")),
]


@pytest.mark.parametrize("levels", [False, True])
@pytest.mark.parametrize("nodes", NODES, ids=lambda nodes: type(nodes[0]).__name__)
def test_node_labels_keep_their_type(nodes, levels):
    pairs = [(nodes[a], nodes[b]) for a, b in [(0, 1), (1, 2), (2, 0)]]
    columns = pd.Index(pairs, tupleize_cols=False)
    if levels:
        level = pd.Index(nodes, tupleize_cols=False)
        columns = pd.MultiIndex([level, level], [[0, 1, 2], [1, 2, 0]], names=["from", 2])
    res = GNAREdge(WORLD.df.iloc[:, :3].set_axis(columns, axis=1), groups=nodes, stages=0).fit()
    assert repr(assert_survives(res).model.graph.vs["name"]) == repr(res.model.graph.vs["name"])


@pytest.mark.parametrize(
    "columns",
    [
        pd.Index(["a->b", "b->c", "c->a"], name="edge"),
        pd.Index(["a->b", "b->c", "c->a"], dtype="string"),
        pd.CategoricalIndex(["a->b", "b->c", "c->a"]),
        pd.MultiIndex.from_arrays([pd.Categorical(list("abc")), pd.Categorical(list("bca"))]),
        pd.RangeIndex(3),
        pd.Index([2, 0, 1], dtype="int32"),
    ],
)
def test_columns_keep_their_form(columns):
    graph = igraph.Graph.Ring(3) if columns.dtype.kind == "i" else None
    frame = WORLD.df.iloc[:, :3].set_axis(columns, axis=1).to_period()
    assert_survives(GNAREdge(frame, graph).fit())


def test_a_label_of_the_users_own_class_is_refused():
    frame = WORLD.df.iloc[:, :1].set_axis(pd.Index([(object(), 1)], tupleize_cols=False), axis=1)
    with pytest.raises(StorageError, match="cannot be saved without code"):
        reloaded(GNAREdge(frame, stages=0).fit())


def test_a_fit_without_its_data_is_refused():
    res = GNAREdge(WORLD.df).fit()
    res.remove_data()
    with pytest.raises(StorageError, match="Save before"):
        reloaded(res)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    path, res = tmp_path / "fit.gnar", GNAREdge(WORLD.df).fit()
    res.save(path)

    def disk_full(*args, **kwargs):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np.lib.format, "write_array", disk_full)
    with pytest.raises(StorageError, match="No space left"):
        GNAREdge(WORLD.df, lags=2).fit().save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert_series_equal(GNAREdgeResults.load(path).params, res.params)


def test_several_fits_share_one_copy_of_their_sample(tmp_path):
    frame = random_frame(periods=400)
    fits = [GNAREdge(frame, lags=lags).fit() for lags in (1, 2, 3)]
    AutoForecaster([Member(fit, 1 / 3, "") for fit in fits], False, []).save(tmp_path / "all")
    assert [fit.model.lags[-1] for fit in gnaredge.load(tmp_path / "all").fits] == [1, 2, 3]
    assert (tmp_path / "all").stat().st_size < 2 * frame.to_numpy().nbytes
    with pytest.raises(StorageError, match="not a single fit"):
        GNAREdgeResults.load(tmp_path / "all")


def test_a_kind_from_a_later_release_is_named(tmp_path):
    archive.write(tmp_path / "new", {"kind": "blend", "metadata": {}, "fits": []}, archive.Arrays())
    with pytest.raises(StorageError, match="unknown kind 'blend'"):
        gnaredge.load(tmp_path / "new")


@pytest.mark.parametrize("name", ["plain", "listed", "formula"])
def test_version_1_files_still_open(name):
    """These files were written by release 0.1.0. Never write them again."""
    expected = json.loads((FIXTURES / f"{name}.json").read_text())
    res = gnaredge.load(FIXTURES / f"{name}.gnar")
    exog = None
    if "fuel" in expected:
        exog = pd.DataFrame({key: expected[key] for key in ("fuel", "regime")})
        exog = exog.set_axis(pd.to_datetime(expected["periods"]))
    forecast = res.forecast(3, exog)
    assert list(res.params.index) == expected["names"]
    assert forecast.index.strftime("%Y-%m-%d").tolist() == expected["periods"]
    for key, found in {"params": res.params, "bse": res.bse, "forecast": forecast}.items():
        assert_allclose(found, expected[key], rtol=1e-9)


@pytest.mark.parametrize("name", ["iterated", "direct", "auto", "nodes"])
def test_version_2_files_still_open(name):
    """Release 0.2.0 wrote these files and their forecasts. Never write them again."""
    folder = Path(__file__).with_name("version2")
    forecast = gnaredge.load(folder / f"{name}.gnar").get_forecast(3)
    table = (forecast.nodes if name == "nodes" else forecast).summary_frame()
    expected = json.loads((folder / "forecasts.json").read_text())[name]
    np.testing.assert_allclose(table.to_numpy()[-4:], expected, rtol=1e-8)
