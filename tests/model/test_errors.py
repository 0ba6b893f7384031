"""Bad input is refused with its cause and its cure."""

import numpy as np
import pytest

from gnaredge import GNAREdge, errors
from tests import dense

DF = dense.random_frame()
EDGE = "{}->{}".format(*DF.columns[3])


def with_cells(value, rows=5):
    df = DF.abs().astype(object if isinstance(value, str) else float) + 1
    df.iloc[rows, 3] = value
    return df


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (DF, {"lags": 0}, "lags must be at least 1"),
        (DF, {"lags": 10**9}, "at most 1,000"),
        (DF, {"lags": 1.5}, "must be an integer"),
        (DF, {"lags": [1, 1]}, "each once"),
        (DF, {"lags": 2, "stages": [1]}, "1 entries for 2 lags"),
        (DF, {"stages": -1}, "at least 0"),
        (DF, {"stages": 9}, r"beta.L1.S\d cannot be estimated. Use stages=\d or less"),
        (DF, {"alpha": "edges"}, "Did you mean 'edge'"),
        (DF, {"transform": ("dif",)}, "Did you mean 'diff'"),
        (DF, {"transform": {"diff", "scale"}}, "in order"),
        (DF, {"lags": 3, "hold_back": 2}, "at least the longest lag, 3"),
        (DF, {"hold_back": 40}, "hold_back=40 needs at least 41"),
        (DF, {"missing": "none"}, "'drop', 'raise'"),
        (DF.iloc[:4], {"lags": 4}, "4 periods, but lag 4 needs at least 5"),
        (DF.iloc[:12], {"transform": "seasonal_diff"}, "more than 12 periods"),
        (DF.reset_index(drop=True), {"transform": "seasonal_diff"}, "Pass it, as in period=12"),
        (DF.iloc[:2, :1], {"stages": 0}, "Only 1 observations"),
        (DF.iloc[[0, 1, 1, 2]], {}, "2020-02"),
        (DF.iloc[:, [0, 3, 3]], {}, f"repeated.*{EDGE}"),
        (DF, {"graph": [p for i, p in enumerate(DF.columns) if i != 3]}, f"Only in.*{EDGE}"),
        (DF.to_numpy(), {}, "Pass a graph"),
        (DF * 0, {}, "zero in every usable observation.*alpha.L1"),
        (DF * 1e200, {}, "too large"),
        (DF * 1e200, {"alpha": "edge"}, "too large"),
        (DF * 1e200, {"transform": "scale"}, "too large"),
        (with_cells(np.inf), {}, f"{EDGE}.*2020-06"),
        (with_cells("n/a"), {}, "n/a"),
        (with_cells(np.nan), {"missing": "raise"}, f"{EDGE} at 2020-06-01"),
        (with_cells(0.0), {"transform": "log"}, f"{EDGE} at 2020-06-01.*family='poisson'.*'asinh'"),
        (with_cells(-2.0), {"transform": "log1p"}, f"{EDGE} at 2020-06-01.*'asinh'"),
        (with_cells(7.0, slice(None)), {"alpha": "edge"}, f"constant.*{EDGE}"),
        (with_cells(np.nan, slice(3, None)), {"alpha": "edge", "lags": 2}, f"too few.*{EDGE}"),
    ],
)
def test_a_bad_model_is_refused(data, options, message):
    with pytest.raises(errors.GNAREdgeError, match=message) as caught:
        GNAREdge(data, **options).fit()
    assert isinstance(caught.value, ValueError | TypeError)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: m.fit("HC3"), "'nonrobust', 'HC1', 'cluster', 'jackknife', 'driscoll-kraay'"),
        (lambda m: m.fit("cluster", {"groups": "node"}), "'time', 'edge'"),
        (lambda m: m.fit("cluster", {"groups": np.arange(3)}), "'time', 'edge'"),
        (lambda m: m.fit("cluster", {"group": "time"}), "takes only 'groups'"),
        (lambda m: m.fit("jackknife", {"maxlags": 1}), "takes no options"),
        (lambda m: m.fit("driscoll-kraay", {"maxlags": 99}), "37 or less"),
        (lambda m: m.fit(loss="l1"), "'squared', 'huber'"),
        (lambda m: m.fit().forecast(0), "positive integer"),
        (lambda m: m.fit().forecast(2.5), "positive integer"),
        (lambda m: m.fit().forecast(10**9), "limit"),
        (lambda m: m.fit().forecast("2021-01"), "within the sample"),
        (lambda m: m.fit().forecast(1, exog=[1.0]), "no covariates"),
        (lambda m: m.fit().predict(9, 3), "before the start"),
        (lambda m: m.fit().predict("1999-01"), "before the first period"),
        (lambda m: m.fit().conf_int(5), "between 0 and 1"),
        (lambda m: m.fit().t_test("beta.L9.S1 = 0"), "parameters are alpha.L1, beta.L1.S1"),
        (lambda m: m.fit().f_test(np.eye(3)), "cannot be read"),
        (lambda m: m.fit().cov_params(column="gamma"), "no parameter 'gamma'"),
        (lambda m: m.fit().shrinkage, "alpha='shrunk'"),
        (lambda m: m.loglike([1.0]), "2 finite numbers"),
        (lambda m: m.hessian([0, 0]), "closed form"),
    ],
)
def test_a_bad_call_is_refused(call, message):
    with pytest.raises(errors.GNAREdgeError, match=message):
        call(GNAREdge(DF))


@pytest.mark.parametrize("cov_type", ["cluster", "jackknife", "driscoll-kraay"])
def test_too_few_periods_for_clustering_are_refused(cov_type):
    with pytest.raises(errors.EstimationError, match="at least 3 periods"):
        GNAREdge(DF.iloc[:3]).fit(cov_type)


@pytest.mark.parametrize(
    "option",
    [
        {"lags": 0},
        {"stages": [1, 1]},
        {"hold_back": 0},
        {"hold_back": "3"},
        {"trend": "const"},
        {"seasonal": 12},
        {"alpha": "edges"},
        {"weights": "corr"},
        {"neighbors": "group"},
        {"edge_effects": "yes"},
        {"transform": "dif"},
        {"period": 1},
        {"missing": "none"},
    ],
)
def test_a_bad_option_is_refused_before_the_data_are_read(option):
    ((name, value),) = option.items()
    with pytest.raises(errors.GNAREdgeError, match=rf"^(Each step of )?{name}"):
        GNAREdge(with_cells("text"), **option)
    if name not in ("lags", "stages", "trend", "seasonal") and value != 0:
        with pytest.raises(errors.GNAREdgeError, match=rf"^(Each step of )?{name}"):
            GNAREdge.from_formula("y ~ own(1)", None, time="t", source="a", target="b", **option)


def test_options_may_be_iterators():
    model = GNAREdge(DF, None, iter([1, 3]), iter([1, 0]), transform=iter(["diff"]))
    assert (model.lags, model.stages, model.transform) == ([1, 3], [1, 0], ("diff",))


def test_a_misspelt_keyword_is_refused():
    with pytest.raises(TypeError, match="holdback"):
        GNAREdge(DF, holdback=3)


def test_a_coverage_given_as_alpha_warns():
    with pytest.warns(errors.InferenceWarning, match="pass alpha=0.05") as caught:
        GNAREdge(DF).fit().conf_int(0.95)
    assert caught[0].filename == __file__


def test_a_stage_over_the_memory_budget_is_refused(monkeypatch):
    df = dense.random_frame(nodes=400, edges=3000, periods=4)
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.0002")
    with pytest.raises(errors.LimitError, match=r"(?i)stage 2.*GB.*GNAREDGE_MEMORY_GB"):
        GNAREdge(df, None, 1, 2)
