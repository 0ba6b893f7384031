"""Poisson and split-panel estimates, against dummies, pyfixest, algebra and a linear program."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

from benchmarks.runner import Unavailable
from benchmarks.studies import poisson as study
from gnaredge import GNAREdge, GNAREx, compare, results_table, select_order
from gnaredge._estimation import newton, warm_projection
from gnaredge._estimation.poisson import poisson_sandwich
from gnaredge._tools.caveats import withheld
from gnaredge.errors import (
    DataError,
    EstimationError,
    EstimationWarning,
    FormulaError,
    InferenceWarning,
    SpecificationError,
    UnsupportedError,
)

KEYS = {"time": "time", "source": "source", "target": "target"}
EFFECTS = [(edge, time) for edge in (False, True) for time in (False, True, "source", "both")]


def counts(seed=0, level=8.0, periods=13, gaps=0.0):
    rng = np.random.default_rng(seed)
    y, x = study.simulate(rng, nodes=9, edges=45, periods=periods, level=level, spread=0.4)
    return y.mask(rng.random(y.shape) < gaps), x


def quiet(model, *args, **options):
    with withheld():
        return model.fit(*args, **options)


def glm(model, res, offset=None, **options):
    """Fit the rows that `res` used, with the effects as dummies. Return the fit and the rows."""
    frame = model.to_frame()
    frame = frame[long(res.fittedvalues).reindex(frame.index).notna()]
    spec = model._model_data.spec
    x = study.with_dummies(frame[res.params.index], spec.edge_effects, spec.time_effects)
    offset = None if offset is None else long(offset).reindex(frame.index).to_numpy()
    model = sm.GLM(frame["y"].to_numpy(), x, sm.families.Poisson(), offset, **options)
    return model, frame


def long(frame):
    return frame.rename_axis("time").unstack().reorder_levels([2, 0, 1])


@pytest.mark.parametrize(("edge_effects", "time_effects"), EFFECTS)
def test_fits_equal_a_glm_on_dummies_with_gaps_and_an_offset(edge_effects, time_effects):
    y, x = counts(gaps=0.04)
    offset = np.sin(3 * x)
    effects = {"edge_effects": edge_effects, "time_effects": time_effects}
    model = GNAREdge(y, family="poisson", trend="c", exog={"x": x}, offset=offset, **effects)
    res = quiet(model, "HC1")
    dense, frame = glm(model, res, offset)
    expected, size = dense.fit(tol=1e-13, cov_type="HC0"), len(res.params)
    np.testing.assert_allclose(res.params, expected.params[:size], atol=1e-8)
    factor = np.sqrt(res.nobs / res.df_resid)
    np.testing.assert_allclose(res.bse, factor * expected.bse[:size], rtol=1e-6)
    for name in "deviance", "null_deviance", "llf", "pearson_chi2":
        assert getattr(res, name) == pytest.approx(getattr(expected, name), rel=1e-7), name
    for name in "fittedvalues", "resid_pearson", "resid_deviance", "resid_response":
        ours = long(getattr(res, name)).reindex(frame.index)
        np.testing.assert_allclose(ours, getattr(expected, name), atol=1e-5)
    classical = np.sqrt(res.dispersion) * dense.fit(tol=1e-13).bse[:size]
    np.testing.assert_allclose(quiet(model, "nonrobust").bse, classical, rtol=1e-6)


def test_lags_read_the_log_of_the_value_plus_the_constant():
    y, _ = counts(level=1.0)
    frame = GNAREdge(y, family="poisson", log_constant=0.5, trend="c").to_frame()
    linear = GNAREdge(np.log(y + 0.5), trend="c").to_frame()
    np.testing.assert_allclose(frame.iloc[:, 1:], linear.iloc[:, 1:])
    np.testing.assert_allclose(frame["y"], long(y).reindex(frame.index))
    res = quiet(GNAREdge(y * 0.25, family="poisson", trend="c"))
    assert res.log_constant == 0.25
    assert "c = 0.25" in " ".join(str(res.summary()).split())


@pytest.mark.parametrize("groups", ["edge", "time", "source", ["source", "target"]])
@pytest.mark.parametrize("effects", ["edge_effects()", "edge_effects() + time_effects('both')"])
def test_clustered_errors_equal_pyfixest(groups, effects):
    pyfixest = pytest.importorskip("pyfixest")
    y, x = counts(gaps=0.03)
    table = pd.DataFrame({"y": long(y), "x": long(x)}).dropna().reset_index()
    model = GNAREdge.from_formula(f"y ~ x + {effects}", table, family="poisson", **KEYS)
    res = quiet(model, "cluster", {"groups": groups})
    absorbed = "edge + source_time + target_time" if "both" in effects else "edge"
    table = study.with_effect_codes(table)[
        long(res.resid).dropna().reindex(table.set_index([*KEYS]).index).notna().to_numpy()
    ]
    by = "+".join(np.atleast_1d(groups))
    tight = {"iwls_tol": 1e-12, "vcov": {"CRV1": by}}
    expected = pyfixest.fepois(f"y ~ x | {absorbed}", table, **tight)
    np.testing.assert_allclose(res.params, expected.coef(), atol=1e-6)
    np.testing.assert_allclose(res.bse, expected.se(), rtol=1e-4)


@pytest.mark.parametrize("method", ["ols", "split-panel"])
@pytest.mark.parametrize("cov_type", ["jackknife", "driscoll-kraay", "dyadic", "cluster"])
def test_every_sandwich_is_near_the_others_under_independence(method, cov_type):
    y, x = study.simulate(np.random.default_rng(1), nodes=60, edges=200, periods=60)
    model = GNAREdge(y, family="poisson", edge_effects=True, exog={"x": x})
    ratios = quiet(model, cov_type, method=method).bse / quiet(model, method=method).bse
    assert ratios.between(0.65, 1.55).all()


def test_the_default_errors_are_robust():
    y, _ = counts()
    assert quiet(GNAREdge(y, family="poisson", trend="c")).cov_type == "HC1"
    assert quiet(GNAREdge(y, family="poisson", edge_effects=True)).cov_kwds == {"groups": "edge"}


def test_small_blocks_and_single_columns_give_the_same_fit(monkeypatch):
    y, x = counts(gaps=0.04)
    model = GNAREdge(y, family="poisson", edge_effects=True, time_effects="both", exog={"x": x})
    expected = quiet(model)
    for module in newton, warm_projection:
        monkeypatch.setattr(module, "CACHE_CELLS", 100)
    res = quiet(model)
    np.testing.assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-6)


def test_prior_weights_flow_through_the_solver():
    y, x = counts()
    model = GNAREdge(y, family="poisson", edge_effects=True, time_effects=True, exog={"x": x})
    weights, data = np.exp(np.cos(5 * x)).iloc[1:], model._model_data
    regression = data._regression_of(data.design().weighted(weights.to_numpy().T))
    res = quiet(model)
    given = long(weights).reindex(glm(model, res)[1].index).to_numpy()
    expected = glm(model, res, var_weights=given)[0].fit(tol=1e-13).params[:3]
    np.testing.assert_allclose(
        poisson_sandwich(regression).fit.coefficients.pooled, expected, atol=1e-8
    )


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.parametrize("time_effects", [False, "both"])
def test_split_panel_combines_three_fits_and_their_influences(family, time_effects):
    y, x = counts(level=30.0, periods=14)
    options = {"family": family, "edge_effects": True, "time_effects": time_effects, "stages": 0}
    options |= {"log_constant": 1.0} if family == "poisson" else {}
    params, influence = 0.0, 0.0
    for factor, rows in (2, slice(None)), (-0.5, slice(8)), (-0.5, slice(7, None)):
        model = GNAREdge(y.iloc[rows], exog={"x": x.iloc[rows]}, **options)
        dense, frame = glm(model, quiet(model))
        fit = dense.fit(tol=1e-13) if family == "poisson" else sm.OLS(dense.endog, dense.exog).fit()
        weights = fit.fittedvalues if family == "poisson" else 1.0
        bread = np.linalg.inv(dense.exog.T * weights @ dense.exog)[:, :2]
        moves = pd.DataFrame(
            dense.exog @ bread * (dense.endog - fit.fittedvalues)[:, None], frame.index
        )
        by_edge = moves.groupby(["source", "target"]).sum().reindex(y.columns, fill_value=0.0)
        params, influence = (
            params + factor * fit.params[:2],
            influence + factor * by_edge.to_numpy(),
        )
        if factor == 2:
            small_sample = quiet(model, "cluster", {"groups": "edge"}).bse / np.sqrt(
                (by_edge.to_numpy() ** 2).sum(axis=0)
            )
    res = quiet(GNAREdge(y, exog={"x": x}, **options), method="split-panel")
    np.testing.assert_allclose(res.params, params, atol=1e-7)
    np.testing.assert_allclose(
        res.bse, small_sample * np.sqrt((influence**2).sum(axis=0)), rtol=1e-5
    )
    np.testing.assert_allclose(
        res.resid_response.sum() if family == "poisson" else res.resid.sum(), 0, atol=1e-5
    )


def test_split_panel_learns_the_transform_in_each_half():
    y, _ = counts(periods=13)

    def fit(rows, **options):
        return quiet(GNAREdge(y.iloc[rows], transform=("center", "scale")), **options).params

    expected = 2 * fit(slice(None)) - (fit(slice(7)) + fit(slice(6, None))) / 2
    np.testing.assert_allclose(fit(slice(None), method="split-panel"), expected)


def test_split_panel_fits_edges_and_nodes_together():
    y, _ = counts(periods=13)
    nodes = y.T.groupby("source").sum().T.pipe(np.sqrt)

    def fit(rows, **options):
        return quiet(GNAREx(y.iloc[rows], nodes.iloc[rows], edge_effects=True), **options).params

    expected = 2 * fit(slice(None)) - (fit(slice(7)) + fit(slice(6, None))) / 2
    np.testing.assert_allclose(fit(slice(None), method="split-panel"), expected, atol=1e-9)


def test_the_plain_fit_warns_of_a_bias_that_split_panel_removes():
    y, x = study.simulate(np.random.default_rng(0), level=0.4)
    model = GNAREdge(y, family="poisson", edge_effects=True, exog={"x": x})
    with pytest.warns(InferenceWarning, match=r"biases alpha.L1.*split-panel"):
        assert model.fit().params["alpha.L1"] < 0.3
    assert model.fit(method="split-panel").params["alpha.L1"] == pytest.approx(0.4, abs=0.05)


def test_split_panel_names_a_term_that_a_half_lacks():
    y, x = counts()
    late = x.mul(np.arange(len(x)) > 9, axis=0)
    for family in "gaussian", "poisson":
        with pytest.raises(EstimationError, match=r"first half.*late"):
            GNAREdge(y, family=family, trend="c", exog={"late": late}).fit(method="split-panel")


def test_separation_agrees_with_a_linear_program():
    found = study.separation_counts([*range(24), 156])
    assert found["separated"] > 20
    assert found["missed"] == found["false"] == 0


def test_separation_counts_the_cells_and_names_the_terms():
    y, x = counts(level=1.0)
    ban = ((y == 0) & (x > 0.5)).astype(float)
    model = GNAREdge(y, family="poisson", trend="c", exog={"ban": ban, "x": x})
    with pytest.warns(EstimationWarning, match=f"{ban[1:].sum().sum():.0f} cells.*ban"):
        res = model.fit()
    assert list(res.params.index) == ["alpha.L1", "beta.L1.S1", "const", "x"]
    np.testing.assert_allclose(res.params, glm(model, res)[0].fit(tol=1e-13).params, atol=1e-8)
    assert "dropped" in str(results_table([res, quiet(GNAREdge(y, exog={"ban": ban}))]))


def test_terms_that_the_effects_explain_are_dropped_by_name():
    y, x = counts()
    exog = {"x": x, "size": y.mean(), "twice": 2 * x + 1e6}
    model = GNAREdge(
        y, stages=0, family="poisson", edge_effects=True, time_effects="both", exog=exog
    )
    with withheld(InferenceWarning), pytest.warns(EstimationWarning, match="size, twice"):
        assert list(model.fit().params.index) == ["alpha.L1", "x"]


def test_a_fit_may_lose_every_term_but_keeps_its_constant():
    threes = counts()[0] * 0 + 3
    assert quiet(GNAREdge(threes, family="poisson", trend="c")).params.to_dict() == pytest.approx(
        {"const": np.log(3)}
    )
    res = quiet(GNAREdge(threes, family="poisson", edge_effects=True))
    assert "dropped" in str(res.summary())
    np.testing.assert_allclose(res.forecast(2), 3.0)


def test_a_fit_that_does_not_converge_has_no_estimates(monkeypatch):
    monkeypatch.setattr(newton, "MAX_STEPS", 2)
    with pytest.raises(EstimationError, match="did not converge"):
        GNAREdge(counts()[0], family="poisson", trend="c").fit()


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"trend": "c"},
        {"trend": "c", "groups": [0, 1, 2] * 15},
        {"edge_effects": True, "time_effects": "both"},
    ],
)
@pytest.mark.parametrize("unit", [1e-9, 1e12])
def test_slopes_do_not_depend_on_the_unit(options, unit):
    y, _ = counts(level=2.0, gaps=0.03)
    first, second = (quiet(GNAREdge(y * k, family="poisson", **options)) for k in (1, unit))
    slopes = first.params.index != "const"
    np.testing.assert_allclose(first.params[slopes], second.params[slopes], atol=1e-7)
    np.testing.assert_allclose(first.bse[slopes], second.bse[slopes], rtol=1e-6)
    assert first.pseudo_rsquared == pytest.approx(second.pseudo_rsquared)


def test_the_offset_may_be_a_term_a_column_or_values():
    y, x = counts()
    table = pd.DataFrame({"y": long(y), "n": long(np.exp(x)), "x": long(x)}).reset_index()
    expected = quiet(GNAREdge(y, family="poisson", trend="c", offset=x))
    for term, offset in (" + offset(np.log(n))", None), ("", "x"), ("", table["x"][::-1]):
        model = GNAREdge.from_formula(
            "y ~ own(1) + nbr(1)" + term, table, family="poisson", offset=offset, **KEYS
        )
        np.testing.assert_allclose(quiet(model).params, expected.params)
    with pytest.raises(FormulaError, match="family='poisson'"):
        GNAREdge.from_formula("y ~ own(1) + offset(x)", table, **KEYS)


def test_bad_input_names_its_cause():
    y, x = counts(level=1.0)
    poisson = {"family": "poisson"}
    for error, match, frame, options in [
        (DataError, "negative values", y - 1, poisson),
        (DataError, "Every value is zero", y * 0, poisson),
        (DataError, "family='poisson'", y, {"transform": "log"}),
        (UnsupportedError, "transform", y, poisson | {"transform": "log1p"}),
        (UnsupportedError, "alpha='edge'", y, poisson | {"alpha": "edge"}),
        (SpecificationError, "positive number", y, poisson | {"log_constant": 0}),
        (SpecificationError, "Poisson model", y, {"offset": x}),
    ]:
        with pytest.raises(error, match=match):
            GNAREdge(frame, **options)
    for options in {"method": "iv"}, {"loss": "huber"}:
        with pytest.raises(UnsupportedError, match="linear models"):
            GNAREdge(y, **poisson).fit(**options)
    with pytest.raises(UnsupportedError, match="linear models"):
        select_order(y, **poisson)
    with pytest.raises(SpecificationError, match="linear models"):
        compare(y, ic="bic", **poisson)


def test_dask_input_is_refused_before_any_work():
    dask = pytest.importorskip("dask.array")

    def fail(block):
        raise AssertionError("A block was read.")

    lazy = dask.ones((20, 3), chunks=5).map_blocks(fail, dtype=float, meta=np.empty((0, 0)))
    with pytest.raises(UnsupportedError, match="Dask"):
        GNAREdge(lazy, [(0, 1), (1, 2), (2, 0)], family="poisson")
    with pytest.raises(TypeError, match="Dask"):
        GNAREdge.from_formula("y ~ x", lazy, family="poisson", **KEYS)


def test_an_explosive_fit_warns():
    y, _ = counts(periods=10)
    growing = np.exp(np.outer(1.2 ** np.arange(10), 3 + np.log1p(y.iloc[0]) / 5)) + y
    with pytest.warns(EstimationWarning, match="explosive"):
        res = GNAREdge(growing, stages=0, family="poisson", trend="c", log_constant=1).fit()
    with pytest.warns(EstimationWarning, match="overflow"):
        res.forecast(40)


def test_the_reference_fits_on_trade():
    try:
        assert study.reference_gaps().to_numpy().max() < 1e-7
    except Unavailable:
        pytest.skip("needs the public panels")
