"""Likelihoods in the data's own units, and comparisons of two fits."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from gnaredge import GNAREdge, drop_sparse, select_order
from gnaredge.errors import InferenceWarning, InputTypeError, SpecificationError, UnsupportedError
from tests import dense

DF = dense.random_frame()


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_a_log_model_has_the_lognormal_likelihood(missing):
    df = np.exp(dense.random_frame(missing=missing))
    res = GNAREdge(df, transform=("log", "center", "scale")).fit()
    logs = np.log(df)
    medians = np.exp(res.fittedvalues * logs.std() + logs.mean())
    spread = logs.std() * np.sqrt(res.ssr / res.nobs)
    expected = np.nansum(stats.lognorm.logpdf(df[1:], spread, scale=medians))
    assert res.llf == pytest.approx(expected)
    assert res.aic == pytest.approx(2 * (2 + 2 * df.shape[1]) - 2 * expected)
    assert res.model.loglike(res.params) == pytest.approx(expected)
    res.remove_data()
    assert res.llf == pytest.approx(expected)


@pytest.mark.parametrize("step", ["log1p", "asinh", "scale"])
def test_each_step_adds_the_log_of_its_slope(step):
    df = np.exp(DF)
    bend = {"log1p": np.log1p, "asinh": np.arcsinh, "scale": lambda x: x / df.std()}[step]
    slopes = (bend(df + 1e-7) - bend(df - 1e-7)) / 2e-7
    inner = GNAREdge(bend(df), transform="diff").fit()
    outer = GNAREdge(df, transform=(step, "diff")).fit()
    assert outer.llf - inner.llf == pytest.approx(np.log(np.asarray(slopes[2:])).sum(), rel=1e-6)


def test_means_that_are_undone_or_absorbed_are_not_counted():
    for options, same in [
        ({"transform": ("center", "diff")}, {"transform": "diff"}),
        ({"transform": "center", "edge_effects": True}, {"edge_effects": True}),
    ]:
        assert GNAREdge(DF, **options).fit().bic == pytest.approx(GNAREdge(DF, **same).fit().bic)


def test_the_criteria_prefer_the_scale_on_which_the_model_holds():
    for df, sign in (np.exp(DF), -1), (DF - DF.min(axis=None) + 1, 1):
        logs, levels = (GNAREdge(df, trend="c", transform=t).fit() for t in ("log", None))
        assert np.sign(logs.compare_criteria(levels).at["bic", "difference"]) == sign


def test_select_order_has_the_criteria_of_a_transformed_fit():
    df, steps = np.exp(DF), ("log", "center", "scale")
    table = select_order(df, maxlag=2, maxstage=1, transform=steps).table
    assert table.at[1, 1] == pytest.approx(GNAREdge(df, transform=steps, hold_back=2).fit().bic)


@pytest.mark.filterwarnings("ignore:The likelihood ratio.*dependent")
def test_the_likelihood_ratio_is_that_of_statsmodels():
    large, small = dense.stack(DF, [1, 2], [1, 1]), dense.stack(DF, [1], [0], hold_back=2)
    restricted = GNAREdge(DF.iloc[:, ::-1], stages=0, hold_back=2).fit()
    found = GNAREdge(DF, lags=2).fit().compare_lr_test(restricted)
    assert_allclose(found, large.ols().compare_lr_test(small.ols()))
    with pytest.warns(InferenceWarning, match="wald_test"):
        GNAREdge(DF, lags=2).fit("jackknife").compare_lr_test(restricted)


def test_fits_to_other_observations_are_refused_with_a_cure_that_works():
    res = GNAREdge(DF, lags=3, transform="diff").fit()
    with pytest.raises(SpecificationError, match=r"cannot be compared.*hold_back=4"):
        res.compare_criteria(GNAREdge(DF).fit())
    assert res.compare_criteria(GNAREdge(DF, hold_back=4).fit()).notna().all(axis=None)
    gappy = dense.random_frame(missing=0.1)
    for first, second, reason in [
        (GNAREdge(DF), GNAREdge(DF.iloc[:, 1:]), "different edges"),
        (GNAREdge(DF), GNAREdge(DF[1:]), "same periods"),
        (GNAREdge(DF), GNAREdge(np.exp(DF)), "values differ"),
        (GNAREdge(gappy, lags=2), GNAREdge(gappy, hold_back=2), "gaps"),
    ]:
        with pytest.raises(SpecificationError, match=reason):
            first.fit().compare_criteria(second.fit())
    with pytest.raises(InputTypeError, match="got GNAREdge"):
        res.compare_lr_test(GNAREdge(DF))


def test_the_likelihood_ratio_needs_nested_least_squares():
    large, small = GNAREdge(DF), GNAREdge(DF, stages=0)
    with pytest.raises(SpecificationError, match=r"only it has beta\.L1\.S1"):
        small.fit().compare_lr_test(large.fit())
    with pytest.raises(SpecificationError, match="transforms differ"):
        GNAREdge(DF, transform="scale").fit().compare_lr_test(small.fit())
    with pytest.raises(UnsupportedError, match="wald_test"):
        large.fit(loss="huber").compare_lr_test(small.fit())


def test_with_gaps_the_first_message_has_the_whole_cure():
    df = DF.copy()
    df.iloc[10, 0] = np.nan
    cure = r"gaps leave.*drop_sparse\(df, max_missing=0\).*hold_back=2"
    with pytest.raises(SpecificationError, match=cure):
        GNAREdge(df, lags=2).fit().compare_criteria(GNAREdge(df).fit())
    whole = drop_sparse(df, max_missing=0)
    table = GNAREdge(whole, lags=2).fit().compare_criteria(GNAREdge(whole, hold_back=2).fit())
    assert table.at["llf", "difference"] > 0


@pytest.mark.filterwarnings("ignore:The likelihood ratio.*dependent")
def test_gaps_that_cost_both_fits_the_same_need_only_hold_back():
    df = DF.copy()
    df.iloc[-1, 0] = np.nan
    large = GNAREdge(df, lags=2).fit()
    with pytest.raises(SpecificationError, match=r"because one explains.*hold_back=2\.$"):
        large.compare_criteria(GNAREdge(df).fit())
    assert large.compare_lr_test(GNAREdge(df, hold_back=2).fit())[2] == 2


def test_dropping_edges_is_not_advised_where_it_cannot_help():
    df, fuel = DF.copy(), DF.iloc[:, 0].rename("fuel") ** 2
    df.iloc[10] = fuel.iloc[10] = np.nan
    for first, second in [
        (GNAREdge(df, lags=2), GNAREdge(df)),
        (GNAREdge(DF, exog=fuel), GNAREdge(DF)),
    ]:
        with pytest.raises(SpecificationError, match=r"wald_test.*Or fill the gaps"):
            first.fit().compare_criteria(second.fit())
