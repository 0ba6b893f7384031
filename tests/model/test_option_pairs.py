"""Every pair of options, taken through everything that a fit can do."""

import io
import itertools
import pickle
import random
import re
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import gnaredge
from gnaredge import Exog, GNAREdge
from gnaredge.errors import InferenceWarning, UnsupportedError
from tests import dense

PERIODS, FITTED, STEPS, EDGES = 52, 47, 2, 9
OPTIONS = {
    "entry": ["frame", "formula"],
    "alpha": ["global", "edge", "shrunk"],
    "gaps": ["none", "inside", "last"],
    "weights": [None, "sizes", "correlation", "leadlag", "matrix"],
    "transform": ["", "log diff", "asinh center scale", "log1p seasonal_diff scale"],
    "calendar": [None, "trend", "seasonal", "workdays"],
    "covariate": [None, "period", "cell", "lagged"],
    "edge_effects": [False, True],
    "groups": [None, "all", "group"],
    "directed": [True, False],
    "time_effects": [False, True, "source", "both"],
    "loss": ["squared", "huber"],
    "method": ["ols", "iv"],
    "cov": ["nonrobust", "HC1", "time", "edge", "jackknife", "driscoll-kraay"],
}
PLAIN = {name: values[0] for name, values in OPTIONS.items()}
IN_A_FORMULA = {
    None: "",
    "trend": " + 1 + trend",
    "seasonal": " + season()",
    "workdays": " + workdays()",
    "period": " + fuel",
    "cell": " + fuel",
    "lagged": " + lag(fuel, 1)",
}


def pairs_in(case):
    return set(itertools.combinations(case.items(), 2))


def is_refused(case):
    own_alpha, timed, iv = case["alpha"] != "global", case["time_effects"], case["method"] == "iv"
    huber, by_edge = case["loss"] == "huber", case["alpha"] == "edge" or case["edge_effects"]
    return bool(
        (own_alpha and (timed or iv))
        or (huber and iv)
        or (huber and (case["alpha"] == "shrunk" or (by_edge and case["cov"] != "nonrobust")))
    )


def is_meaningless(case):
    """Time effects absorb whatever varies by period alone, and undirected edges have no source."""
    by_period = case["calendar"] or case["covariate"] in ("period", "lagged")
    no_source = case["time_effects"] == "source" and not case["directed"]
    return bool(case["time_effects"] and by_period) or no_source


def can_run(case):
    return not (is_refused(case) or is_meaningless(case))


def covering_cases(seed=0):
    """Choose cases greedily, until every two values of different options have met in one."""
    rng = random.Random(seed)
    values = [(name, value) for name in OPTIONS for value in OPTIONS[name]]
    pairs = ((a, b) for a, b in itertools.combinations(values, 2) if a[0] != b[0])
    left = {pair for pair in pairs if can_run(PLAIN | dict(pair))}
    while left:
        wanted = dict(min(left, key=repr))
        drawn = [{k: rng.choice(v) for k, v in OPTIONS.items()} | wanted for _ in range(300)]
        possible = filter(can_run, [*drawn, PLAIN | wanted])
        best = max(possible, key=lambda case: len(pairs_in(case) & left))
        left -= pairs_in(best)
        yield best


class Study:
    """One case's data, of which the first `FITTED` periods are the sample."""

    def __init__(self, case):
        self.case, rng = case, np.random.default_rng(3)
        noise = dense.random_frame(1, edges=EDGES, periods=PERIODS)
        pairs = sorted(dense.random_pairs(rng, 4, EDGES, case["directed"]))
        self.flows = dense.frame(np.exp(1 + noise.to_numpy() / 4), pairs, noise.index)
        if case["method"] == "iv" and not case["transform"]:
            self.flows -= np.e  # Instruments leave out the level, and flows would stop at zero.
        self.fuel = dense.frame(rng.normal(size=noise.shape), pairs, noise.index)
        if case["covariate"] != "cell":
            self.fuel = self.fuel.iloc[:, 0].rename("fuel")
        gaps = {"none": [], "inside": [(9, 0), (20, 4), (21, 4)], "last": [(FITTED - 1, 2)]}
        for cell in gaps[case["gaps"]]:
            self.flows.iloc[cell] = np.nan
        edges = self.flows.columns
        matrix = rng.random((EDGES, EDGES)) / 4
        given = {
            "sizes": pd.Series(1 + rng.random(EDGES), edges)[::-1],
            "matrix": pd.DataFrame(matrix, edges, edges)[::-1],
        }
        self.options = {
            "alpha": case["alpha"],
            "weights": given.get(case["weights"], case["weights"]),
            "transform": case["transform"].split(),
            "period": 4,
            "edge_effects": case["edge_effects"],
            "time_effects": case["time_effects"],
            "groups": case["groups"] and pd.Series(np.arange(EDGES) % 2, edges),
            "neighbors": case["groups"] or "all",
            "directed": case["directed"],
        }

    def exog(self, rows):
        return self.case["covariate"] and {"fuel": self.fuel.iloc[rows]}

    def data(self, rows):
        """Return these periods as `append` and `apply` take them, with the edges in reverse."""
        if self.case["entry"] == "frame":
            return self.flows.iloc[rows, ::-1], self.exog(rows)
        return self.table(rows)[::-1], None

    def table(self, rows):
        wide = self.flows.iloc[rows].rename_axis("time")
        table = wide.unstack().rename("value").reset_index()
        fuel = self.fuel.iloc[rows].to_numpy().reshape(len(wide), -1)
        return table.assign(fuel=np.broadcast_to(fuel, wide.shape).T.ravel())

    def model(self, rows, entry):
        calendar, covariate = self.case["calendar"], self.case["covariate"]
        if entry == "formula":
            formula = f"value ~ 0 + own(1, 2) + nbr(1){IN_A_FORMULA[calendar]}"
            keys = {"time": "time", "source": "source", "target": "target"}
            return GNAREdge.from_formula(
                formula + IN_A_FORMULA[covariate], self.table(rows), **keys, **self.options
            )
        lags = [int(covariate == "lagged")]
        return GNAREdge(
            self.flows.iloc[rows],
            None,
            2,
            [1, 0],
            trend="ct" if calendar == "trend" else "n",
            seasonal=calendar == "seasonal",
            workdays=calendar == "workdays",
            exog=covariate and {"fuel": Exog(self.fuel.iloc[rows], lags=lags)},
            **self.options,
        )

    def fit(self, rows, entry=None):
        model, cov = self.model(rows, entry or self.case["entry"]), self.case["cov"]
        how = ("cluster", {"groups": cov}) if cov in ("time", "edge") else (cov,)
        return model.fit(*how, loss=self.case["loss"], method=self.case["method"])


def outputs(res, exog):
    """Return the numbers that two equal fits must share."""
    ahead = res.get_forecast(STEPS, exog)
    parts = [res.params, res.bse, res.df_resid_inference, res.bic, ahead.predicted_mean]
    return np.concatenate([np.ravel(part) for part in [*parts, *ahead.conf_int()]])


def assert_same(found, expected, tolerance=0.0):
    assert np.isfinite(found).all()
    assert_allclose(found, expected, rtol=tolerance, atol=tolerance)


def check_tables(res):
    text = res.summary().as_csv()
    assert "beta.L1.S1" in text
    assert not re.search(r"\b(nan|inf)\b", text + res.diagnostic_summary().as_csv())
    assert_allclose(np.diag(res.cov_params()), res.bse**2)
    assert_allclose(res.t_test(np.eye(len(res.params))[-1]).pvalue, res.pvalues.iloc[-1])
    assert res.resid.count().sum() == res.nobs
    assert (res.resid**2).sum().sum() == pytest.approx(res.ssr)
    for test in (res.test_normality(), res.test_serial_correlation(4)):
        assert 0 <= test.pvalue <= 1
    assert 0 <= res.test_cross_dependence().joint_pvalue <= 1
    return text


def check_predictions(res, exog):
    forecast, last = res.forecast(STEPS, exog), FITTED + STEPS - 1
    path = res.predict(FITTED - 3, last, False, exog)
    assert_frame_equal(path.iloc[-STEPS:], forecast)
    for prediction, mean in [
        (res.get_forecast(STEPS, exog, method="gaussian"), forecast),
        (res.get_prediction(FITTED - 3, last, False, exog), path),
    ]:
        assert_frame_equal(prediction.predicted_mean, mean)
        lower, upper = prediction.conf_int()
        ordered = np.array([lower, mean, upper])
        assert np.isfinite(ordered).all()
        assert (np.diff(ordered, axis=0) > 0).all()
    return forecast


def check_process(res, edges):
    var = res.process.to_var()
    assert_allclose(res.process.irf(edges[1], 3), var.ma_rep(3)[:, :, 1], atol=1e-12)
    assert res.process.is_stable() == var.is_stable()
    assert res.process.simulate(5, seed=0, burn=3).columns.equals(edges)


def check_updates(study, res, forecast):
    longer, later = slice(PERIODS - STEPS), study.exog(slice(-STEPS, None))
    rows, exog = study.data(slice(FITTED, PERIODS - STEPS))
    fresh = outputs(study.fit(longer), later)
    assert_same(outputs(res.append(rows, True, exog=exog), later), fresh, 1e-7)
    appended = res.append(rows, exog=exog)
    assert_same([appended.params, appended.bse], [res.params, res.bse])
    if study.case["gaps"] != "last":
        assert_allclose(appended.predict(FITTED, FITTED), forecast.iloc[:1])
    rows, exog = study.data(longer)
    assert_same(outputs(res.apply(rows, exog=exog), later), outputs(appended, later), 1e-9)


def reopened(res):
    file = io.BytesIO()
    res.save(file)
    file.seek(0)
    return gnaredge.load(file)


def check_case(case):
    study = Study(case)
    res, exog = study.fit(slice(FITTED)), study.exog(slice(FITTED, FITTED + STEPS))
    expected = outputs(res, exog)
    text = check_tables(res)
    forecast = check_predictions(res, exog)
    # Absorbed effects are no parameters, so the model cannot be told of Huber's, nor of the means
    # that instruments allow for.
    hidden = case["edge_effects"] or res._fit.coefficients.residual_means is not None
    if not (hidden or (case["time_effects"] and case["loss"] == "huber")):
        assert_allclose(res.model.predict(res.params, FITTED, FITTED + 1, False, exog), forecast)
        assert res.model.loglike(res.params) == pytest.approx(res.llf)
    check_process(res, study.flows.columns)
    check_updates(study, res, forecast)
    if case["entry"] == "formula":
        assert_same(study.fit(slice(FITTED), "frame").params, res.params, 1e-7)
    assert_same(outputs(reopened(res), exog), expected)
    res = pickle.loads(pickle.dumps(res))
    res.remove_data()
    assert_same(outputs(res, exog), expected)
    assert res.summary().as_csv() == text


@pytest.mark.parametrize(
    "case", list(covering_cases()), ids=lambda case: "-".join(map(str, case.values()))
)
def test_options_work_together(case):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Each edge's alpha rests on one", InferenceWarning)
        check_case(case)


@pytest.mark.parametrize(
    "options",
    [{"alpha": "shrunk"}, {"alpha": "edge", "cov": "HC1"}, {"edge_effects": True, "cov": "time"}],
)
def test_what_does_not_combine_with_huber_is_refused(options):
    case = PLAIN | {"loss": "huber"} | options
    assert is_refused(case)
    with pytest.raises(UnsupportedError, match="loss='huber'"):
        Study(case).fit(slice(FITTED))
