"""Edges that enter and leave, and sizes by period, against one dense matrix per period."""

import io
import pickle

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import gnaredge
from gnaredge import Exog, GNAREdge
from gnaredge.errors import DataError, InputTypeError, SpecificationError, UnsupportedError
from tests.dense import frame, random_frame, random_pairs
from tests.dense_neighbors import stage_matrix

pytestmark = pytest.mark.filterwarnings("ignore::gnaredge.errors.GNAREdgeWarning")


def changing(seed=0, periods=40, missing=0.0):
    """Return flows with unequal means, who is active, and sizes that span a factor of a million."""
    rng = np.random.default_rng(seed)
    df = random_frame(seed, 12, 30, periods, missing) + rng.normal(20, 3, 30)
    active = pd.DataFrame(True, df.index, df.columns)
    for edge in range(0, 30, 3):
        cut = rng.integers(8, periods - 8)
        active.iloc[slice(cut) if edge % 2 else slice(cut, None), edge] = False
    active.iloc[-1, 1] = active.iloc[10:14, 2] = False
    sizes = df * 0 + 10 ** rng.uniform(0, 6, 30) * rng.uniform(0.5, 2, df.shape)
    return df, active, sizes.fillna(1.0)


def normalised(member, weights):
    matrix = member * weights
    return matrix / np.where(matrix.any(axis=1), matrix.sum(axis=1), 1.0)[:, None]


def dense(df, active, sizes, stages, effects, steps=3):
    """Fit lags 1 and 2 with a matrix for each period, and run the last matrix on."""
    x, counts = df.where(active).to_numpy(), (sizes * active).to_numpy()
    members = [stage_matrix(list(df.columns), stage) for stage in range(1, stages + 1)]
    levels = np.nanmean(x, axis=0) if effects else np.zeros(x.shape[1])
    usual = counts.sum(axis=0) / active.sum().to_numpy()

    def regressors(rows, t):
        columns = []
        for lag in 1, 2:
            past = rows[t - lag]
            weights = counts[min(t - lag, len(x) - 1)] * ~np.isnan(past)
            columns.append(past)
            for member in members:
                mean = normalised(member, weights) @ np.nan_to_num(past - levels)
                alone = ~(member * usual).any(axis=1) * levels.mean()
                columns.append(mean + normalised(member, usual) @ levels + alone)
        fixed = {None: [], "constant": [np.ones(len(past))], "edge": list(np.eye(len(past)))}
        return np.column_stack(columns + fixed[effects])

    stacked = np.vstack([regressors(x, t) for t in range(2, len(x))])
    ols, rows = sm.OLS(x[2:].ravel(), stacked, missing="drop").fit(), list(x)
    for _ in range(steps):
        rows.append(np.where(active.iloc[-1], regressors(rows, len(rows)) @ ols.params, np.nan))
    return ols, np.array(rows[-steps:]), normalised(members[0], counts[-1])


@pytest.mark.parametrize("effects", [None, "constant", "edge"])
@pytest.mark.parametrize("changes", ["active", "weights", "both"])
def test_fits_and_forecasts_equal_a_matrix_per_period(changes, effects):
    df, active, sizes = changing(missing=0.03)
    df.iloc[-3:] = df.ffill().iloc[-3:]
    options = {"active": active, "weights": sizes}
    if changes == "active":
        sizes, options = sizes * 0 + 1, {"active": active}
    elif changes == "weights":
        active, options = active | True, {"weights": sizes}
    fixed = {"trend": "c" if effects == "constant" else "n", "edge_effects": effects == "edge"}
    res = GNAREdge(df, lags=2, stages=2, **fixed, **options).fit()
    ols, forecast, _ = dense(df, active, sizes, 2, effects)
    assert_allclose(res.params, ols.params[: len(res.params)], rtol=1e-7)
    assert_allclose(res.bse, ols.bse[: len(res.params)], rtol=1e-7)
    assert_allclose(res.forecast(3), forecast, rtol=1e-8)


def test_scenarios_and_paths_run_on_the_last_graph():
    df, active, sizes = changing()
    res = GNAREdge(df, lags=2, edge_effects=True, active=active, weights=sizes).fit()
    last, live = dense(df, active, sizes, 1, "edge")[2], active.iloc[-1].to_numpy()
    (a, b, _, _), shock = res.params, 1.0 * (np.arange(30) == 4)
    expected = np.where(live, a * shock + b * last @ shock, np.nan)
    moved = res.scenario(2, change=1, edges=df.columns[4], relative=False).effect
    assert_allclose(moved.iloc[1], expected, atol=1e-9)
    assert_allclose(res.irf(df.columns[4], 1).effect.iloc[1], expected, atol=1e-9)
    assert res.simulate(2, seed=0).notna().eq(live).all(axis=None)


def test_coefficients_are_recovered_when_a_third_of_the_edges_turn_over():
    rng, periods = np.random.default_rng(0), 300
    pairs = random_pairs(rng, 40, 150)
    member, active = stage_matrix(pairs, 1), np.ones((periods, 150), dtype=bool)
    for edge in range(50):
        cut = rng.integers(60, periods - 60)
        active[slice(cut) if edge % 2 else slice(cut, None), edge] = False
    x = rng.normal(size=active.shape)
    for t in range(1, periods):
        x[t] += 0.3 * x[t - 1] + 0.4 * normalised(member, active[t - 1]) @ x[t - 1]
    df = frame(np.where(active, x + rng.normal(0, 30, 150), 0.0), pairs)
    for data, given in (df, frame(active, pairs)), (df.where(active), "observed"):
        res = GNAREdge(data, edge_effects=True, active=given).fit()
        assert_allclose(res.params, [0.3, 0.4], atol=0.025)


def test_a_gap_is_not_an_exit():
    df, active = changing()[0], changing()[1] | True
    active.iloc[:9, 0] = active.iloc[-15:, 1] = False
    df = df.where(active)
    df.iloc[12:30, 2] = df.iloc[-3:, 3] = np.nan
    found, given = (GNAREdge(df, trend="c", active=each).fit() for each in ("observed", active))
    assert_allclose(found.params, given.params)
    assert_allclose(found.forecast(2), given.forecast(2))
    assert found.forecast(2).isna().any().tolist() == [edge == 1 for edge in range(30)]


@pytest.mark.parametrize("weights", [None, "size", "correlation"])
def test_an_ended_edge_is_nobodys_neighbour_after_the_origin(weights):
    df = changing()[0] - 20
    df.iloc[-15:, :6] = np.nan
    res = GNAREdge(df, weights=weights).fit()
    matrix = stage_matrix(list(df.columns), 1) * 1.0
    if weights == "correlation":
        unit = (df - df.mean()).fillna(0)
        matrix *= unit.T @ unit / np.outer(*[np.linalg.norm(unit, axis=0)] * 2)
    elif weights == "size":
        matrix *= df.abs().mean().to_numpy()
    matrix = np.asarray(matrix)[6:, 6:]
    matrix = matrix / np.maximum(np.abs(matrix).sum(axis=1, keepdims=True), 1e-300)
    step = res.params.iloc[0] * np.eye(24) + res.params.iloc[1] * matrix
    assert_allclose(res.forecast(2).iloc[1, 6:], step @ step @ df.iloc[-1, 6:])
    assert not np.allclose(
        res.forecast(2, ended="forecast").iloc[1, 6:], res.forecast(2).iloc[1, 6:]
    )


@pytest.mark.parametrize("active", [None, "observed"])
@pytest.mark.parametrize("effects", [{"trend": "c"}, {"time_effects": "both"}])
def test_a_forecast_reads_the_neighbours_as_the_fit_did(effects, active):
    df = changing()[0]
    df.iloc[-16:, :9] = np.nan
    res = GNAREdge(df, lags=2, stages=2, active=active, **effects).fit()
    assert_allclose(res.predict(-1, dynamic=True), res.predict(-1))


def test_a_large_edge_that_joins_later_makes_no_jump():
    df = changing()[0]
    df.iloc[:-3, 0], df.iloc[-3:, 0] = np.nan, 1e4
    res = GNAREdge(df[:-3], edge_effects=True, active="observed").fit().append(df[-3:])
    alone = GNAREdge(df.iloc[:-3, 1:], edge_effects=True).fit().append(df.iloc[-3:, 1:])
    assert_allclose(res.forecast(1).iloc[:, 1:], alone.forecast(1), rtol=0.02)


def test_an_ended_edge_needs_no_future_covariates():
    df = changing()[0]
    price, lone = df.sample(frac=1, random_state=0).set_axis(df.index), df.columns[0][0]
    gone = df.columns.get_level_values(0) == lone
    df.loc[df.index[-15:], gone] = np.nan
    by_node = price.T.groupby(level=0).mean().T
    res = GNAREdge(df[:-2], exog={"price": price, "gdp": Exog(by_node, by="source")}).fit()
    fewer = {"price": price.loc[:, ~gone][-2:], "gdp": by_node.drop(columns=lone)[-2:]}
    assert_allclose(res.forecast(2, fewer), res.forecast(2, {"price": price, "gdp": by_node}))
    with pytest.raises(DataError, match="price"):
        res.forecast(2, fewer, ended="forecast")


def test_a_formula_averages_covariates_over_each_periods_graph():
    df, active, sizes = changing()
    price = changing(1)[0].set_axis(df.columns, axis=1)
    rows = pd.DataFrame({"y": df.unstack(), "price": price.unstack()})
    rows = rows.rename_axis(["source", "target", "time"]).reset_index()
    keys = {"time": "time", "source": "source", "target": "target"}
    model = GNAREdge.from_formula(
        "y ~ own(1) + nbr(1) + nbr(price)", rows, **keys, active=active, weights=sizes
    )
    found, member = model.to_frame().loc[df.index[20]], stage_matrix(list(df.columns), 1)
    matrix = normalised(member, (sizes * active).iloc[20].to_numpy())
    expected = pd.Series(matrix @ price.iloc[20], df.columns)[matrix.any(axis=1)]
    shared = found.index.intersection(expected.index)
    assert_allclose(found.iloc[:, -1][shared], expected[shared])
    plain = GNAREdge(df, trend="c", active=active, weights=sizes).to_frame().loc[df.index[20]]
    assert_allclose(found["beta.L1.S1"], plain["beta.L1.S1"][found.index])


def test_a_poisson_fit_reads_the_same_means():
    df, active, sizes = changing()
    options = {"edge_effects": True, "active": active, "weights": sizes}
    res = GNAREdge(df.round(), family="poisson", log_constant=1, **options).fit()
    table = GNAREdge(df.round(), transform="log1p", **options).to_frame()
    dummies = pd.get_dummies(table.index.droplevel(0).factorize()[0], dtype=float).to_numpy()
    x = np.hstack([table.iloc[:, 1:], dummies])
    glm = sm.GLM(np.expm1(table["y"].to_numpy()), x, sm.families.Poisson()).fit(tol=1e-12)
    assert_allclose(res.params, glm.params[:2], rtol=1e-5)
    early = res.apply(df.round()[:-1])
    both = active.iloc[-2:].all().to_numpy()
    assert_allclose(early.forecast(1).iloc[0, both], res.fittedvalues.iloc[-1, both], rtol=1e-6)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("kind", ["frames", "words"])
def test_a_changing_network_survives_saving_and_new_data(kind, family):
    df, active, sizes = changing(missing=0.03)
    given = {"active": active, "weights": sizes} if kind == "frames" else {}
    options = {"active": "observed", "weights": "size"} | given
    df = df.where(active)

    def fit(data):
        return GNAREdge(data, lags=2, edge_effects=True, family=family, **options).fit()

    res, whole, file = fit(df[:-4]), fit(df), io.BytesIO()
    res.save(file)
    loaded = gnaredge.load(io.BytesIO(file.getvalue()))
    assert_allclose(loaded.forecast(3), res.forecast(3))
    later = {name: each[-4:] for name, each in given.items()}
    assert_allclose(loaded.append(df[-4:], True, **later).forecast(3), whole.forecast(3))
    assert_allclose(res.apply(df, True, **given).params, whole.params)
    kept = res.append(df[-4:], **later).forecast(3)
    assert_allclose(kept, res.apply(df, **later).forecast(3), rtol=0.005)
    before = whole.get_forecast(3).se_mean
    whole.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(whole)).get_forecast(3).se_mean, before)
    if given:
        with pytest.raises(DataError, match=r"active has no row for .* Pass active="):
            res.append(df[-4:])
    else:
        with pytest.raises(SpecificationError, match="built without"):
            res.append(df[-4:], weights=sizes)


@pytest.mark.parametrize("as_model", [False, True])
@pytest.mark.parametrize("kind", ["frames", "words"])
def test_compare_learns_from_the_training_periods_alone(kind, as_model):
    df, active, sizes = changing()
    options = {"active": active, "weights": sizes, "edge_effects": True}
    if kind == "words":
        df, options = df.where(active), options | {"active": "observed", "weights": "size"}
    df.iloc[-1, 4] *= 1e3
    data, keywords = (GNAREdge(df, **options), {}) if as_model else (df, options)
    run = gnaredge.compare(data, models=["no-neighbors"], origins=1, units="raw", **keywords)
    errors = df.where(active)[-1:] - GNAREdge(df[:-1], **options).fit().forecast(1)
    assert_allclose(run.table.loc["gnar-edge", "mae"], errors.abs().mean(axis=None))
    assert (run.table["status"] == "ok").all()


def test_sparsified_comparisons_and_order_searches_take_the_frames():
    df, active, sizes = changing()
    options = {"active": active, "weights": sizes, "transform": "center", "origins": 2}
    run = gnaredge.compare(df, sparsify={"edges": 20}, models=[], **options)
    assert (run.table["status"] == "ok").all()
    chosen = gnaredge.select_order(df, None, 2, 1, "forecast", **options)
    assert "size in each period" in str(chosen.model.fit().summary())


def test_an_inactive_edge_is_not_late():
    df, active, _ = changing()
    df.iloc[-1, 4] = np.nan
    filled = GNAREdge(df, transform="center", active=active).fit().nowcast()
    assert filled.notna().equals(active[-1:])
    GNAREdge(changing()[0].where(active), active=active, missing="raise")


def test_bad_frames_are_refused():
    df, active, sizes = changing()

    def spoilt(table, value):
        table = table.astype(float)
        table.iloc[3, 4] = value
        return table

    for options, kind, message in [
        ({"weights": spoilt(sizes, -1)}, DataError, r"negative for n\d+->n\d+ at 2020-04"),
        ({"weights": spoilt(sizes, np.nan)}, DataError, r"missing for n\d+->n\d+ at 2020-04"),
        ({"weights": spoilt(sizes, np.inf)}, DataError, "weights must hold finite"),
        ({"weights": sizes * 0}, DataError, "Every edge size"),
        ({"weights": sizes[1:]}, DataError, "weights has no row for 2020-01"),
        ({"weights": sizes.shift(9, "D")}, DataError, "weights has no row"),
        ({"weights": sizes.iloc[:, 1:]}, DataError, "edges of weights differ"),
        ({"active": spoilt(active, np.nan)}, DataError, "True and False only"),
        ({"active": active.to_numpy()}, InputTypeError, "DataFrame of periods"),
        ({"active": "seen"}, SpecificationError, "'observed'"),
    ]:
        with pytest.raises(kind, match=message):
            GNAREdge(df, **options)
    gappy = GNAREdge(df, active=active, weights=sizes.where(active)).fit()
    assert_allclose(gappy.params, GNAREdge(df, active=active, weights=sizes).fit().params)


def test_dask_refuses_changes_and_leaves_out_empty_and_ended_edges():
    df, _, sizes = changing()
    df.iloc[:, :3] = df.iloc[-15:, 3:6] = np.nan
    lazy, graph = da.from_array(df.to_numpy(), (10, -1)), list(df.columns)
    for options in {"active": "observed"}, {"weights": "size"}, {"weights": sizes}:
        with pytest.raises(UnsupportedError, match="Dask"):
            GNAREdge(lazy, graph, **options)
    options = {"stages": 2, "time_effects": "source"}
    found, expected = GNAREdge(lazy, graph, **options).fit(), GNAREdge(df, **options).fit()
    assert_allclose(found.params, expected.params)
    assert_allclose(found.forecast(2), expected.forecast(2))
