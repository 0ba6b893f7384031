import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tools.numdiff import approx_fprime

from gnaredge import Exog, GNAREdge
from gnaredge.errors import EstimationError, UnsupportedError
from tests import dense

DF = dense.random_frame()
FUEL = pd.Series(np.random.default_rng(5).normal(size=len(DF)), DF.index)
EXOG = {"fuel": Exog(FUEL, lags=[0, 1])}


def check(res, table, effects):
    """Compare a table with a function of the parameters, and its numerical delta method."""
    slopes = np.atleast_2d(approx_fprime(res.params.to_numpy(), effects, centered=True))
    values, errors = effects(res.params.to_numpy()), np.diag(slopes @ res.cov_params() @ slopes.T)
    assert_allclose(table[["effect", "std_err"]].T, [values, np.sqrt(errors)], rtol=1e-6)
    bounds = stats.t.interval(0.95, res.df_resid_inference, values, np.sqrt(errors))
    assert_allclose(table[["lower", "upper"]].T, bounds, rtol=1e-5)


@pytest.mark.parametrize("feedback", [True, False])
@pytest.mark.parametrize("options", [{"trend": "ct", "seasonal": True}, {"edge_effects": True}])
def test_the_effects_are_the_textbook_ratios(feedback, options):
    res = GNAREdge(DF, lags=2, exog=EXOG, **options).fit("cluster")

    def effects(params):
        named = pd.Series(params, res.params.index)
        alpha, beta, fuel = (named.filter(like=name).sum() for name in ("alpha", "beta", "fuel"))
        return np.array([beta / (1 - alpha), fuel / (1 - alpha - feedback * beta)])

    table = res.long_run(feedback=feedback)
    assert list(table.index) == ["beta.S1", "fuel"]
    check(res, table, effects)


def test_an_edge_without_neighbours_gets_no_feedback():
    df = DF.copy()
    df["far", "away"] = FUEL.shift(3, fill_value=0.0)
    res = GNAREdge(df, exog=EXOG).fit()

    def effects(params):
        matrix = dense.lag_matrices(list(df.columns), [1], [1], params)[0]
        return np.array([np.linalg.inv(np.eye(17) - matrix).sum() / 17 * params[2:].sum()])

    check(res, res.long_run().loc[["fuel"]], effects)


def test_a_formulas_lags_of_one_regressor_make_one_row():
    table = DF.rename_axis("time").unstack().rename("y").reset_index()
    table["x"] = np.random.default_rng(0).normal(size=len(table))
    formula = "y ~ own(1) + x + lag(x, 2) + nbr(x) + nbr(lag(x, 1))"
    res = GNAREdge.from_formula(formula, table, time="time", source="source", target="target").fit()
    found, params = res.long_run()["effect"], res.params
    assert list(found.index) == ["x", "nbr(x)"]
    expected = [params[["x", "x.L2"]].sum(), params.filter(like="nbr").sum()]
    assert_allclose(found, np.divide(expected, 1 - params["alpha.L1"]))


def test_each_group_has_its_own_ratio():
    res = GNAREdge(DF, groups=pd.Series(["a", "b"] * 8, DF.columns)).fit()
    assert list(res.long_run().index) == ["beta.S1[a]", "beta.S1[b]"]
    check(res, res.long_run(), lambda params: params[2:] / (1 - params[:2]))


def test_shrunk_alpha_counts_as_its_common_mean():
    res = GNAREdge(DF, alpha="shrunk").fit()
    expected = res.params["beta.L1.S1"] / (1 - res.shrinkage.iloc[0, 0])
    assert res.long_run()["effect"].item() == pytest.approx(expected)


def test_a_model_without_a_long_run_is_refused():
    with pytest.raises(EstimationError, match="not stable"):
        GNAREdge(DF.add(1.2 ** np.arange(40), axis=0)).fit().long_run()
    with pytest.raises(UnsupportedError, match="alpha='shrunk'"):
        GNAREdge(DF, alpha="edge").fit().long_run()
    with pytest.raises(UnsupportedError, match="neither neighbours nor covariates"):
        GNAREdge(DF, stages=0, trend="c").fit().long_run()
