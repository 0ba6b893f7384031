"""Every kind of term equals statsmodels on a design built by hand."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from statsmodels.tsa.ar_model import AutoReg

from gnaredge import Exog, GNAREdge
from tests.by_hand import World, by_period, lag, weekdays
from tests.dense import centred_mean
from tests.dense_neighbors import stage_matrix

HOLIDAYS = ["2020-12-25", "2021-04-02", "2021-04-05", "2022-06-04", "2024-01-01"]
CASES = ["calendar", "covariates", "groups", "own_group", "edge_effects"]


def case(name, world):
    """Return the constructor's options, and the columns of the regression in their order."""
    own, nbr = lag(world.whole), lag(world.nbr())
    members = [(world.groups == group).to_numpy() for group in ("big", "small")]
    months = [by_period(world.whole.index.month == month) for month in range(2, 13)]
    if name == "calendar":
        count, days = by_period(np.arange(1, 55)), weekdays(world.whole.index, HOLIDAYS)
        options = {"trend": "ctt", "seasonal": True, "workdays": HOLIDAYS}
        return options, [own, nbr, 1, count, count**2, *months, by_period(days)]
    if name == "covariates":
        exog = {
            "fuel": Exog(world.fuel[::-1], lags=[0, 1]),
            "distance": world.distance[::-1],
            "price": world.price.iloc[:, ::-1],
            "supply": Exog(world.output.iloc[:, ::-1], by="source"),
            "demand": Exog(world.output, by="target", lags=[1]),
            "rank": Exog(world.output.iloc[0], by="target"),
        }
        fuel, target = by_period(world.fuel), world.at("target")
        given = [world.distance, world.price, world.at("source"), lag(target), target[0]]
        return {"exog": exog}, [own, nbr, fuel, lag(fuel), *given]
    if name == "edge_effects":
        nbr = lag(centred_mean(stage_matrix(world.pairs, 1), world.whole, world.df))
        options = {"trend": "c", "seasonal": True, "edge_effects": True}
        return options | {"exog": {"price": world.price}}, [
            own,
            nbr,
            *months,
            world.price,
            *np.eye(14),
        ]
    options = {"groups": world.groups[::-1], "trend": "c"}
    if name == "own_group":
        same = world.groups.to_numpy()[:, None] == world.groups.to_numpy()
        nbr = world.nbr(stage_matrix(world.pairs, 1) & same)
        nbr = lag(np.where(nbr == 0, world.df.mean().mean(), nbr))  # No neighbour is observed.
        options["neighbors"] = "group"
    return options, [*(series * member for series in (own, nbr) for member in members), 1]


def covariance(hand, cov_type, cov_kwds):
    if cov_type == "jackknife":
        return hand.jackknife()
    if cov_type == "cluster":
        groups = hand.period if cov_kwds["groups"] == "time" else hand.edge
        ols = hand.ols(cov_type="cluster", cov_kwds={"groups": groups})
        # As in fixest, effects that are nested in the clusters cost one degree of freedom in all.
        nested = sum(np.array_equal(x, groups == groups[x.argmax()]) for x in ols.model.exog.T)
        return ols.cov_params() * ols.df_resid / (ols.df_resid + max(nested - 1, 0))
    if cov_type == "driscoll-kraay":
        options = {"time": hand.period - 1, "use_correction": False, **cov_kwds}
        return hand.ols(cov_type="hac-groupsum", cov_kwds=options).cov_params()
    return hand.ols(cov_type=cov_type).cov_params()


@pytest.fixture(scope="module", params=[0.0, 0.06], ids=["complete", "gaps"])
def world(request):
    return World(request.param)


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_every_covariance_equal_ols(name, world):
    options, columns = case(name, world)
    model, hand = GNAREdge(world.df, **options), world.regress(columns)
    res, ols = model.fit(), hand.ols()
    shown = slice(len(res.params))
    assert_allclose(res.params, ols.params[shown], atol=1e-8)
    assert (res.nobs, res.df_resid, res.k_constant) == (ols.nobs, ols.df_resid, ols.k_constant)
    assert_allclose([res.rsquared, res.llf], [ols.rsquared, ols.llf], rtol=1e-9)
    for cov_type, cov_kwds in [
        ("nonrobust", None),
        ("HC1", None),
        ("cluster", {"groups": "time"}),
        ("cluster", {"groups": "edge"}),
        ("jackknife", None),
        ("driscoll-kraay", {"maxlags": 2}),
    ]:
        expected = covariance(hand, cov_type, cov_kwds)[shown, shown]
        assert_allclose(model.fit(cov_type, cov_kwds).cov_params(), expected, atol=1e-8)
    if name == "edge_effects":
        assert_allclose(res.edge_effects, ols.params[-14:], atol=1e-8)
        assert res.edge_effects.index.equals(world.df.columns)


@pytest.mark.parametrize("name", CASES)
def test_huber_equals_rlm(name, world):
    options, columns = case(name, world)
    res, hand = GNAREdge(world.df, **options).fit(loss="huber"), world.regress(columns)
    rlm = sm.RLM(hand.y, hand.x).fit(conv="coefs", tol=1e-12, maxiter=500)
    assert_allclose(res.params, rlm.params[: len(res.params)], atol=1e-7)
    assert_allclose(res.bse, rlm.bse[: len(res.params)], rtol=1e-6)


@pytest.mark.parametrize("name", ["calendar", "covariates", "edge_effects"])
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC1", "jackknife"])
def test_edge_alpha_with_covariates_equals_ols(name, cov_type, world):
    options, (own, *others) = case(name, world)
    hand = world.regress([*(own * unit for unit in np.eye(14)), *others])
    res = GNAREdge(world.df, alpha="edge", **options).fit(cov_type)
    shown = slice(len(res.params))
    assert_allclose(res.params, hand.ols().params[shown], atol=1e-8)
    assert_allclose(res.cov_params(), covariance(hand, cov_type, None)[shown, shown], atol=1e-8)


@pytest.mark.parametrize("name", ["calendar", "covariates", "edge_effects"])
def test_shrunk_alpha_leaves_the_other_terms_at_their_least_squares_values(name, world):
    options, (own, *others) = case(name, world)
    res = GNAREdge(world.df, alpha="shrunk", **options).fit()
    hand = world.regress(others, response=world.whole - own * res.alpha.to_numpy())
    assert_allclose(res.params[14:], hand.ols().params[: len(res.params) - 14], atol=1e-7)


@pytest.mark.parametrize("name", CASES)
def test_forecasts_follow_the_equation(name):
    world = World()
    options, _ = case(name, world)
    res = GNAREdge(world.df, **options).fit()
    forecast = res.forecast(3, options.get("exog"))
    world.whole.iloc[48:51] = forecast
    coefficients = [*res.params, *(res.edge_effects if name == "edge_effects" else [])]
    columns = [np.broadcast_to(column, (54, 14)) for column in case(name, world)[1]]
    assert_allclose(forecast, np.tensordot(coefficients, columns, 1)[48:51], atol=1e-9)


@pytest.mark.parametrize("trend", ["n", "c", "t", "ct"])
@pytest.mark.parametrize("seasonal", [False, True])
def test_one_edge_without_neighbours_is_autoreg(trend, seasonal):
    world = World()
    one, fuel = world.df.iloc[3:, :1], world.fuel[3:]
    options = {"trend": trend, "seasonal": seasonal, "exog": fuel[:45]}
    res, theirs = (
        GNAREdge(one, None, 2, 0, **options).fit(),
        AutoReg(one.squeeze().rename("y"), 2, **options).fit(),
    )
    others = [name for name in theirs.params.index if ".L" not in name]
    assert list(res.params.index[2:]) == others
    assert_allclose(res.params[others], theirs.params[others], atol=1e-8)
    assert_allclose(res.forecast(6, fuel).squeeze(), theirs.forecast(6, exog=fuel[45:]), atol=1e-8)


def test_workdays_are_differenced_with_the_response_and_other_covariates_are_not():
    world = World()
    steps = ("diff", "seasonal_diff")
    res = GNAREdge(world.df, None, 1, 0, workdays=True, exog=world.fuel, transform=steps).fit()
    change, days = world.whole.diff().diff(12), pd.Series(weekdays(world.whole.index))
    columns = [lag(change), by_period(days.diff().diff(12)), by_period(world.fuel)]
    assert_allclose(res.params, world.regress(columns, response=change).ols().params, atol=1e-8)


def test_calendar_terms_and_huber_cut_the_error_on_payments(shared):
    table = pd.read_csv(shared / "data" / "uk_payments.csv.gz", parse_dates=["Date"])
    flows = table.pivot(index="Date", columns=["Payer_SIC", "Payee_SIC"], values="Value_GBP")
    flows = flows.dropna(axis=1).iloc[:, ::12]
    train, options = flows.iloc[:-6], {"transform": ("diff", "scale")}
    rich = GNAREdge(train, None, 13, [1] * 3 + [0] * 10, trend="c", workdays=True, **options)
    fits = rich.fit(loss="huber"), GNAREdge(train, None, 8, 1, **options).fit()
    errors = [res.append(flows.iloc[-6:]).resid.iloc[-6:].to_numpy() for res in fits]
    assert np.mean(errors[0] ** 2) < 0.97 * np.mean(errors[1] ** 2)
