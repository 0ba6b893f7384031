"""What `auto` chooses, that its calls reproduce it, and that awkward panels are safe."""

from contextlib import nullcontext

import igraph
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

from gnaredge import GNAREdge, GNAREdgeProcess, auto, compare, graphs, read_flows
from gnaredge.errors import DataError, DataWarning, ReadWarning, SpecificationError
from tests.dense import random_frame

MONTHS = pd.period_range("2000-01", periods=400, freq="M")


def noise(periods=72, edges=150, seed=0):
    return np.random.default_rng(seed).normal(size=(periods, edges))


def monthly(values):
    columns = pd.MultiIndex.from_arrays(divmod(np.arange(values.shape[1]), 15))
    return pd.DataFrame(values, MONTHS[: len(values)], columns)


def autoregression(shocks, lag, alpha):
    values = shocks.copy()
    for t in range(lag, len(values)):
        values[t] += alpha * values[t - lag]
    return values


def by_hand(chosen, df, steps, graph=None):
    """Run the code at the end of the printed summary."""
    names = {"GNAREdge": GNAREdge, "df": df, "graph": graph, "steps": steps}
    text = str(chosen.summary())
    exec(text[text.index("# The same forecast") :], names)
    return names["forecast"]


def excess(df, shocks):
    """Return the expected RMSE of the last period's forecast over the true model's, which is 1."""
    truth = df.to_numpy()[-1] - shocks[-1]
    return np.sqrt(1 + np.mean((auto(df.iloc[:-1]).forecast().to_numpy() - truth) ** 2))


@pytest.mark.parametrize(("lag", "alpha"), [(1, 0.0), (1, 0.6), (1, 1.0), (12, 0.9)])
def test_it_is_within_two_percent_of_a_true_autoregression(lag, alpha):
    shocks = noise()
    assert excess(monthly(autoregression(shocks, lag, alpha)), shocks) < 1.02


def test_it_is_within_two_percent_of_a_common_seasonal_pattern():
    shocks, pattern = noise(), np.tile(3 * noise(12, 1, seed=1), (6, 1))
    assert excess(monthly(shocks + pattern), shocks) < 1.02


def test_it_averages_nearly_every_season_when_each_edge_has_its_own_pattern():
    shocks, pattern = noise(121), np.tile(3 * noise(12, seed=1), (11, 1))[:121]
    assert excess(monthly(shocks + pattern), shocks) < 1.02 * np.sqrt(1 + 1 / 10)


def test_it_gives_edges_their_own_alpha_when_they_differ():
    shocks = noise(100)
    df = monthly(autoregression(shocks, 1, np.linspace(-0.6, 0.9, 150)))
    assert 'alpha="shrunk"' in auto(df).code
    assert excess(df, shocks) < 1.02


def test_it_finds_a_season_that_the_index_does_not_imply():
    df = monthly(autoregression(noise(90), 17, 0.9)).reset_index(drop=True)
    chosen = auto(df)
    assert "period 17" in str(chosen.summary())
    assert chosen.fits[0].params[1, "season17.last"] > 0.3
    assert "period 5" in str(auto(df, period=5).summary())


def test_it_uses_neighbors_only_where_they_matter():
    graph = graphs.erdos_renyi(100, 150, seed=0)
    linked, alone = (
        auto(GNAREdgeProcess(graph, [0.3], [[beta]]).simulate(120, seed=1)) for beta in (0.6, 0.0)
    )
    assert linked.fits[-1].params["beta.L1.S1"] == pytest.approx(0.6, abs=0.06)
    gains = [e.model / e.no_neighbors for e in (c.fits[0].accuracy.loc[1] for c in (linked, alone))]
    assert gains[0] < 0.98 < gains[1] < 1.01


def test_it_finds_working_days_and_multiplicative_growth():
    days = np.busday_count(*(np.array(m.start_time, "M8[D]") for m in (MONTHS[:40], MONTHS[1:41])))
    logs = (0.05 + 0.01 * noise(40)).cumsum(axis=0) + 0.04 * days[:, None]
    df = monthly(np.exp(logs))
    chosen = auto(df.iloc[:-1])
    assert chosen.fits[0].tvalues[1, "workdays"] > 2
    assert_allclose(chosen.forecast(), df.iloc[-1:], rtol=0.05)


def changed(df, rows, columns, value):
    df = df.copy()
    df.iloc[rows, columns] = value
    return df


BASE = 50 + random_frame().cumsum()
AWKWARD = {
    "three periods": BASE.iloc[:3],
    "six periods": BASE.iloc[:6],
    "one edge": BASE.iloc[:, :1],
    "one short edge": BASE.iloc[:6, :1],
    "no neighbors": BASE.set_axis([f"a{i}->b{i}" for i in range(16)], axis=1),
    "mostly zeros": (random_frame() > 1.5) * 3,
    "negative": -BASE,
    "constant edge": changed(BASE, slice(None), 0, 7.0),
    "all constant": BASE * 0 + np.arange(16),
    "all constant, no dates": (BASE * 0 + 2).reset_index(drop=True),
    "straight lines": BASE * 0 + np.outer(np.arange(40), np.arange(16)),
    "dead at zero": changed(BASE, slice(20, None), slice(0, 3), 0.0),
    "dead and missing": changed(BASE, slice(8, None), slice(0, 3), np.nan),
    "late start": changed(BASE, slice(None, 39), slice(0, 3), np.nan),
    "last period missing": changed(BASE, -1, slice(None), np.nan),
    "half missing": random_frame(missing=0.5),
    "huge": BASE * 1e15,
    "tiny": BASE * 1e-15,
    "years": BASE.set_axis(range(1980, 2020)),
    "days": BASE.set_axis(pd.date_range("2024-01-01", periods=40)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_panels_get_sensible_forecasts_that_the_printed_calls_reproduce(name):
    df = AWKWARD[name]
    chosen = auto(df, horizon=3)
    forecast = chosen.forecast(4, ended="forecast")
    lower, upper = chosen.get_forecast(4, ended="forecast").conf_int()
    assert (forecast.abs() <= 2 * df.abs().max()).all(axis=None)
    assert (lower <= upper).all(axis=None)
    assert upper.max(axis=None) <= 5 * df.abs().max(axis=None)
    with pytest.warns(DataWarning) if name == "dead and missing" else nullcontext():
        assert_frame_equal(by_hand(chosen, df, 4), chosen.forecast(4), rtol=1e-12, atol=0)


def test_the_order_of_the_columns_changes_nothing():
    forecast = auto(BASE.iloc[:, ::-1], horizon=2).forecast(3)
    assert_frame_equal(forecast.iloc[:, ::-1], auto(BASE, horizon=2).forecast(3), rtol=1e-8)


def test_appending_with_a_refit_gives_what_the_code_gives_on_the_longer_sample():
    chosen = auto(BASE.iloc[:-2], horizon=2)
    longer = chosen.append(BASE.iloc[-2:], refit=True)
    assert_frame_equal(longer.forecast(2), by_hand(chosen, BASE, 2))


def test_constant_edges_stay_constant():
    assert_allclose(auto(AWKWARD["constant edge"]).forecast(5).iloc[:, 0], 7.0)
    assert_allclose(auto(AWKWARD["all constant"]).forecast(2), [np.arange(16)] * 2)


def test_the_printed_calls_carry_the_graph_and_its_direction():
    ring, values = igraph.Graph.Ring(16), BASE.to_numpy()
    chosen = auto(values, ring)
    assert_frame_equal(by_hand(chosen, values, 2, ring), chosen.forecast(2))
    df = BASE.set_axis(pd.MultiIndex.from_tuples(ring.get_edgelist()), axis=1)
    chosen = auto(df, directed=False)
    assert not any(fit.model.graph.is_directed() for fit in chosen.fits)
    assert chosen.code.count("directed=False") == len(chosen.fits)


def test_an_edge_without_values_is_named_once():
    df = changed(BASE, slice(None), 2, np.nan)
    with pytest.warns(DataWarning, match="->".join(map(str, df.columns[2]))) as caught:
        forecast = auto(df).forecast(2)
    assert len(caught) == 1
    assert forecast.isna().any().tolist() == [edge == 2 for edge in range(16)]


@pytest.mark.parametrize(
    ("df", "message"),
    [
        (BASE.iloc[:2], "3 periods or more; the data have 2"),
        (BASE * 0, "Every value is zero or missing"),
        (changed(BASE, slice(None, None, 2), slice(None), np.nan), "No value directly follows"),
    ],
)
def test_hopeless_panels_are_refused(df, message):
    with pytest.raises(DataError, match=message):
        auto(df)


def test_a_bad_period_is_refused():
    with pytest.raises(SpecificationError, match="period must be at least 2"):
        auto(BASE, period=1)


@pytest.mark.slow
def test_in_compare_changing_held_out_values_changes_no_earlier_forecast():
    later = changed(BASE, slice(-3, None), slice(None), 500 * noise(3, 16))
    before, after = (
        compare(df, models=["auto"], origins=3, horizon=2).forecasts.loc["auto"]
        for df in (BASE, later)
    )
    early = before.index.get_level_values("origin") < BASE.index[-3]
    assert early.sum() == 4
    assert_allclose(before[early], after[early], rtol=1e-10)
    assert_allclose(before.iloc[:2], auto(BASE.iloc[:-4], horizon=2).forecast(2), rtol=1e-10)
    assert (before[~early] != after[~early]).any(axis=None)


@pytest.mark.slow
def test_every_payments_edge_gets_a_sensible_forecast(shared):
    with pytest.warns(ReadWarning):
        flows = read_flows(shared / "data/uk_payments.csv.gz", value="Value_GBP")
    prediction = auto(flows).get_forecast(6, ended="forecast")
    with pytest.warns(DataWarning, match="no width: 3->92, 16->92"):
        mean, upper = prediction.predicted_mean, prediction.conf_int()[1]
    assert mean.shape == (6, 6034)
    assert ((mean >= 0) & (mean <= 5 * flows.max()) & (upper <= 20 * flows.max())).all(axis=None)
