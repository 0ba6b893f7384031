"""Forecasts given known values, against dense Gaussian conditioning."""

import pickle

import numpy as np
import pandas as pd
import pytest

from gnaredge import GNAREdge, auto, errors
from gnaredge._operators.edgelist import EdgeList
from gnaredge.forecast import _conditioning
from gnaredge.forecast._conditioning import factor_loadings
from tests import dense

WHOLE = dense.random_frame(seed=2, nodes=5, edges=16, periods=64)
SIGNED, TRUTH = WHOLE[:60], WHOLE[60:]
SIZES = 10.0 ** np.linspace(0, 8, 16)
POSITIVE, LATER = (SIZES * np.exp(0.3 * part) for part in (SIGNED, TRUTH))
PAIRS = WHOLE.columns.tolist()
LOGS = GNAREdge(POSITIVE, transform=("log", "diff", "scale")).fit()


def sums(frame, end):
    return frame.T.groupby(level=end).sum().T


def margins(frame):
    return {"outflow": sums(frame, 0), "inflow": sums(frame, 1), "network": frame.sum(axis=1)}


def dense_conditioning(res, given, steps, undo=lambda psi: psi):
    """Return the mean (steps × edges) and the covariance, with the periods stacked."""
    pairs = res.forecast(1).columns
    size, psi = len(pairs), undo(res.process.to_var().ma_rep(steps))
    root = np.block([[psi[t - s] * (t >= s) for s in range(steps)] for t in range(steps)])
    covariance, prior = res.sigma2 * root @ root.T, res.forecast(steps)
    rows, values = [], []
    for key, table in given.items():
        for period, row in pd.DataFrame(table).iterrows():
            for label, value in row.dropna().items():
                member = [
                    label == {"edges": p, "outflow": p[0], "inflow": p[1]}.get(key, label)
                    for p in pairs
                ]
                rows.append(np.kron(prior.index == period, member))
                values.append(value)
    c, mean = np.array(rows, dtype=float), prior.to_numpy().ravel()
    gain = covariance @ c.T @ np.linalg.pinv(c @ covariance @ c.T, 1e-12)
    return (mean + gain @ (values - c @ mean)).reshape(
        steps, size
    ), covariance - gain @ c @ covariance


def deviations(covariance, rows):
    return np.sqrt(np.maximum(np.diag(covariance), 0)).reshape(rows, -1)


GIVEN = {
    "some edges": {"edges": TRUTH.iloc[:1, ::3]},
    "every margin": margins(TRUTH[:1]),
    "only a later period": {"network": TRUTH[2:3].sum(axis=1)},
    "ragged": {
        "edges": TRUTH[:2].mask(np.arange(32).reshape(2, 16) % 3 > 0),
        "outflow": sums(TRUTH[:3], 0).iloc[:, 1:],
        "inflow": sums(TRUTH[1:2], 1),
    },
}


@pytest.mark.parametrize("name", GIVEN)
def test_means_and_errors_equal_dense_gaussian_conditioning(name):
    res = GNAREdge(SIGNED, lags=2, alpha="edge", trend="c").fit()
    mean, covariance = dense_conditioning(res, GIVEN[name], 4)
    found = res.get_forecast(4, given=GIVEN[name], method="gaussian")
    np.testing.assert_allclose(found.predicted_mean, mean, atol=1e-8)
    np.testing.assert_allclose(found.se_mean, deviations(covariance, 4), atol=1e-6)
    np.testing.assert_allclose(found.conf_int()[1], mean + 1.959964 * found.se_mean, atol=1e-6)
    network = np.kron(np.eye(4), np.ones(16))
    wanted = deviations(network @ covariance @ network.T, 4)
    np.testing.assert_allclose(found.total().se_mean, wanted, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [
        lambda: GNAREdge(SIGNED, weights=pd.Series(np.arange(1.0, 17), WHOLE.columns)),
        lambda: GNAREdge(SIGNED, weights=np.random.default_rng(0).random((16, 16)) / 8),
        lambda: GNAREdge(SIGNED, groups=pd.Series(np.arange(16) % 2, WHOLE.columns)),
        lambda: GNAREdge(SIGNED, alpha="shrunk", edge_effects=True),
        lambda: GNAREdge.from_formula(
            "y ~ own(1) + nbr(1, role='reverse')",
            SIGNED.rename_axis("t").unstack().rename("y").reset_index(),
            time="t",
            source="source",
            target="target",
        ),
    ],
)
def test_news_travels_back_through_every_kind_of_neighbour(model):
    res = model().fit()
    found = res.get_forecast(3, given=GIVEN["ragged"], method="gaussian").predicted_mean
    np.testing.assert_allclose(found, dense_conditioning(res, GIVEN["ragged"], 3)[0], atol=1e-8)


def test_a_model_of_scaled_differences_equals_dense_conditioning():
    res = GNAREdge(SIGNED, transform=("diff", "scale")).fit()
    scale = SIGNED.diff().std().to_numpy()[:, None]
    mean, covariance = dense_conditioning(res, GIVEN["ragged"], 4, lambda p: scale * p.cumsum(0))
    found = res.get_forecast(4, given=GIVEN["ragged"], method="gaussian")
    np.testing.assert_allclose(found.predicted_mean, mean, atol=1e-8)
    np.testing.assert_allclose(found.se_mean, deviations(covariance, 4), atol=1e-6)


def test_random_probes_come_near_the_exact_errors(monkeypatch):
    res = GNAREdge(SIGNED).fit()
    exact = res.get_forecast(4, given=GIVEN["ragged"]).se_mean
    monkeypatch.setattr(_conditioning, "_EXACT_SHOCKS", 0)
    monkeypatch.setattr(_conditioning, "_MOST_FACTORED", 0)
    np.testing.assert_allclose(res.get_forecast(4, given=GIVEN["ragged"]).se_mean, exact, rtol=0.15)


def test_the_factors_recover_the_correlations_of_the_errors():
    rng = np.random.default_rng(0)
    source, target = np.divmod(np.arange(400), 20)
    shocks = [rng.normal(size=(20, 300))[end] for end in (source, target, 0 * source)]
    past = np.tensordot(np.sqrt([0.3, 0.1, 0.2, 0.4]), [*shocks, rng.normal(size=(400, 300))], 1)
    past[rng.random(past.shape) < 0.1] = np.nan
    root = factor_loadings(EdgeList(source, target, 20, True), past)
    # Edge 0 with itself, with one of its source, with one of its target, and with a stranger.
    np.testing.assert_allclose(
        (root @ root.T).toarray()[0, [0, 1, 20, 21]], [1, 0.5, 0.3, 0.2], atol=0.04
    )


def test_reported_edges_tell_of_a_common_shock():
    rng = np.random.default_rng(0)
    values = rng.normal(size=(61, 200)) + 2 * np.append(rng.normal(size=60), 2)[:, None]
    flows = dense.frame(values, dense.random_pairs(rng, 20, 200))
    res = GNAREdge(flows[:60]).fit()
    found = res.get_forecast(1, given={"edges": flows.iloc[60, :50]})
    assert found.predicted_mean.iloc[0, 50:].mean() == pytest.approx(4, abs=0.4)
    assert found.se_mean.iloc[0, 50:].mean() == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("point", ["median", "mean"])
@pytest.mark.parametrize(
    "transform",
    [None, ("center", "scale"), ("log", "diff"), ("log1p", "seasonal_diff"), ("asinh", "center"),
     ("scale", "asinh"), ("diff", "asinh")],
)  # fmt: skip
def test_totals_hold_and_nothing_is_negative(transform, point):
    truth = LATER[:2] * np.where(np.arange(16) % 4 == 1, 0.01, 1.5)
    given = margins(truth) | {"edges": truth.iloc[:1, :3]}
    found = GNAREdge(POSITIVE, transform=transform).fit().get_forecast(4, given=given, point=point)
    mean = found.predicted_mean
    for key, table in margins(mean[:2]).items():
        np.testing.assert_allclose(table, given[key], rtol=1e-8)
    assert mean.iloc[0, :3].tolist() == truth.iloc[0, :3].tolist()
    lower, upper = found.conf_int()
    assert ((lower >= 0) & (lower <= upper) & (mean >= 0) & np.isfinite(upper)).all(axis=None)


@pytest.mark.parametrize("transform", [("log", "diff", "scale"), ("log1p", "seasonal_diff")])
def test_a_period_that_is_fully_known_is_as_if_appended(transform):
    res = GNAREdge(POSITIVE, lags=2, transform=transform).fit()
    found = res.get_forecast(14, given={"edges": LATER[:1]}, method="gaussian")
    wanted = res.append(LATER[:1]).forecast(13)
    np.testing.assert_allclose(found.predicted_mean[1:], wanted, rtol=1e-10)
    assert (found.se_mean.iloc[0] == 0).all()


@pytest.mark.parametrize("known", [1, 2])
@pytest.mark.parametrize("time_effects", [True, "source", "both"])
def test_known_periods_move_the_later_time_effects_as_if_appended(time_effects, known):
    model = GNAREdge(POSITIVE, lags=2, transform=("log", "center"), time_effects=time_effects)
    res = model.fit(method="iv")
    found = res.get_forecast(4, given={"edges": LATER[:known]}).predicted_mean
    wanted = res.append(LATER[:known]).forecast(4 - known)
    np.testing.assert_allclose(found[known:], wanted, rtol=1e-7)


def test_known_totals_have_no_width_and_other_intervals_narrow():
    res = GNAREdge(SIGNED).fit()
    prior, found = res.get_forecast(2), res.get_forecast(2, given={"outflow": sums(TRUTH[:1], 0)})
    for bound in found.total("outflow").conf_int():
        np.testing.assert_allclose(bound[:1].sort_index(axis=1), sums(TRUTH[:1], 0), atol=1e-9)
    assert (found.se_mean < prior.se_mean).all(axis=None)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(found)).se_mean, found.se_mean)


@pytest.mark.parametrize("zeros", [False, True])
def test_auto_meets_known_values_and_goes_on_from_them(zeros):
    flows = POSITIVE.mask(zeros & (SIGNED < -1.5), 0.0)
    chosen = auto(flows)
    found = chosen.get_forecast(3, given={"edges": LATER[:1]})
    np.testing.assert_allclose(found.predicted_mean[1:], chosen.append(LATER[:1]).forecast(2))
    found = chosen.get_forecast(3, given=margins(LATER[:1]))
    for key, table in margins(found.predicted_mean[:1]).items():
        np.testing.assert_allclose(table, margins(LATER[:1])[key], rtol=1e-8)
    lower, upper = found.conf_int()
    assert ((lower >= 0) & (lower <= upper)).all(axis=None)
    assert found.se_mean.iloc[0].sum() < 0.5 * chosen.get_forecast(1).se_mean.iloc[0].sum()


def test_nothing_known_changes_nothing():
    for given in {}, {"edges": LATER * np.nan}:
        found = LOGS.get_forecast(2, given=given)
        pd.testing.assert_frame_equal(found.predicted_mean, LOGS.forecast(2))


def test_labels_are_matched_however_they_are_spelt():
    known = pd.DataFrame([[7.0]], ["2025-01"], ["->".join(PAIRS[4])])
    assert LOGS.get_forecast(1, given={"edges": known}).predicted_mean[PAIRS[4]].item() == 7


def test_a_total_of_zero_is_met_under_a_log():
    given = {"outflow": pd.DataFrame({"n0": [0.0]}, LATER.index[:1])}
    with pytest.warns(errors.DataWarning, match="'log' cannot take these known values"):
        mean = LOGS.get_forecast(2, given=given).predicted_mean["n0"]
    assert (mean.iloc[0] == 0).all()
    assert (mean.iloc[1] > 0).all()


def test_a_total_of_zero_is_met_by_one_signed_edge():
    flows = dense.frame(SIGNED.iloc[:, :3], [("a", "x"), ("b", "x"), ("b", "y")], SIGNED.index)
    given = {"outflow": pd.DataFrame({"a": 0.0, "b": 1.0}, TRUTH.index[:2])}
    mean = GNAREdge(flows, transform="asinh").fit().get_forecast(2, given=given).predicted_mean
    np.testing.assert_allclose(sums(mean, 0), given["outflow"], atol=1e-11)


def test_ended_dormant_and_constant_edges_give_way_last():
    flows = 20 + SIGNED
    flows.iloc[-20:, 0], flows.iloc[-20:, 1], flows.iloc[:, 2] = np.nan, 0.0, 5.0
    res = GNAREdge(flows, transform=("center", "scale")).fit()
    total = pd.Series([300.0], TRUTH.index[:1])
    with pytest.warns(errors.DataWarning, match="ended"):
        mean = res.get_forecast(2, given={"network": total}).predicted_mean
    np.testing.assert_allclose(mean.iloc[:, :3], [[np.nan, 0, 5]] * 2, atol=1e-9)
    assert mean.iloc[0].sum() == pytest.approx(300)
    with pytest.warns(errors.DataWarning, match="ended"):
        found = res.get_forecast(1, given={"network": total, "edges": 20 + TRUTH.iloc[:1, :3]})
    np.testing.assert_allclose(found.predicted_mean.iloc[0, :3], 20 + TRUTH.iloc[0, :3])
    assert found.total().predicted_mean.iloc[0, 0] == pytest.approx(300)


ONE = margins(LATER[:1])


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (
            ONE | {"inflow": 1.01 * ONE["inflow"]},
            "2025-01-01, the outflows of n.* and the inflows of",
        ),
        (ONE | {"network": 0.99 * ONE["network"]}, "network's total .* contradict"),
        ({"outflow": ONE["outflow"].iloc[:, 1:], "network": 1e-9 * ONE["network"]}, "contradict"),
        ({"edges": LATER[:1], "outflow": 2 * ONE["outflow"]}, "outflow of n.* no other edge"),
        ({"edges": LATER.iloc[:1, -1:], "network": 0 * ONE["network"]}, "no edge can be negative"),
        ({"edges": -LATER[:1]}, "given as negative"),
        ({"edges": LATER[:1] * np.inf}, "infinite"),
        ({"edges": POSITIVE[-1:]}, "within the sample"),
        ({"edges": LATER}, "steps=4"),
        ({"edges": LATER.iloc[:1, [0, 0]]}, "twice"),
        ({"outflow": ONE["outflow"].rename(columns={"n0": "n00"})}, "no node 'n00'"),
        ({"outflows": ONE["outflow"]}, "Did you mean 'outflow'"),
        ({"network": 3.0}, "Series by period"),
        (LATER, "must be a dict"),
    ],
)
def test_what_cannot_be_met_is_refused(given, message):
    with pytest.raises(errors.GNAREdgeError, match=message):
        LOGS.get_forecast(2, given=given)


@pytest.mark.parametrize("transform", [None, "log"])
def test_totals_that_need_a_negative_flow_are_named(transform):
    flows = dense.frame(20 + SIGNED.iloc[:, :3], [("a", "x"), ("b", "x"), ("b", "y")])
    flows.index, first = SIGNED.index, TRUTH.index[:1]
    given = {
        "outflow": pd.DataFrame({"a": 30.0, "b": 10.0}, first),
        "inflow": pd.DataFrame({"x": 20.0, "y": 20.0}, first),
    }
    with pytest.raises(errors.DataError, match=r"without negative values.*flow of [abxy] in 2025"):
        GNAREdge(flows, transform=transform).fit().get_forecast(1, given=given)
