"""Whatever comes from statsmodels either works or raises one of our errors."""

import inspect
import io

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModelResults
from statsmodels.iolib.summary import Summary
from statsmodels.tsa.base.tsa_model import TimeSeriesModel

import gnaredge
from gnaredge import GNAREdge, errors
from tests import dense

DF = dense.random_frame(nodes=5, edges=8)
ARGUMENTS = {
    "params": [0.3, 0.1],
    "r_matrix": "alpha.L1 = 0",
    "etext": ["A note."],
    "formula": "value ~ own(1)",
    "data": DF.rename_axis("time").unstack().rename("value").reset_index(),
    "time": "time",
    "source": "source",
    "target": "target",
}
REFUSED = {
    TimeSeriesModel: {"hessian", "information", "score"},
    LikelihoodModelResults: {"initialize", "t_test_pairwise"},
    Summary: {"add_table_2cols", "add_table_params"},
}


@pytest.mark.parametrize("base", list(REFUSED))
def test_every_inherited_member_works_or_is_refused(base, tmp_path):
    arguments, refused = ARGUMENTS | {"path": tmp_path / "fit.gnar"}, set()
    GNAREdge(DF).fit().save(arguments["path"])
    for name in (name for name in dir(base) if not name.startswith("_")):
        res = GNAREdge(DF).fit()
        member = getattr(
            next(x for x in (res, res.model, res.summary()) if isinstance(x, base)), name
        )
        if callable(member):
            wanted = inspect.signature(member).parameters.values()
            needed = [p.name for p in wanted if p.default is p.empty and p.name in arguments]
            try:
                member(**{key: arguments[key] for key in needed})
            except errors.UnsupportedError:
                refused.add(name)
    assert refused == REFUSED[base]


@pytest.mark.parametrize("df", [DF, DF.to_period("M")])
def test_the_model_holds_its_names_and_dates_where_statsmodels_does(df):
    model = GNAREdge(df, trend="c")
    assert (model.endog_names, model.exog_names) == ("y", ["alpha.L1", "beta.L1.S1", "const"])
    assert model.data.dates.equals(df.index)
    assert model.data.freq == df.index.freqstr
    assert GNAREdge(df.reset_index(drop=True)).data.dates is None


def test_results_can_be_inspected_whatever_they_lack():
    res = GNAREdge(DF).fit()
    assert not hasattr(res, "shrinkage")
    assert not hasattr(res, "edge_effects")
    assert "resid" in dict(inspect.getmembers(res))
    res.remove_data()
    assert "params" in dict(inspect.getmembers(res))
    assert not hasattr(res, "resid")


def test_results_on_dask_can_be_inspected():
    values = pytest.importorskip("dask.array").from_array(DF.to_numpy(), (20, -1))
    members = dict(inspect.getmembers(GNAREdge(values, list(DF.columns)).fit()))
    assert "params" in members
    assert "resid" not in members


@pytest.mark.parametrize("alpha", ["global", "edge"])
@pytest.mark.parametrize("terms", [["alpha"], "alpha"])
def test_combined_terms_are_tested_as_ols_tests_them(alpha, terms):
    res = GNAREdge(DF, None, 2, 1, alpha=alpha).fit()
    chosen = np.eye(len(res.params))[res.params.index.str.startswith("alpha")]
    expected = dense.stack(DF, [1, 2], [1, 1], alpha).ols().f_test(chosen)
    table = res.wald_test_terms(skip_single=True, combine_terms=terms).table
    assert list(table.index) == ["alpha"]
    assert_allclose(table["statistic"], expected.fvalue)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda res: res.cov_params("alpha.L1"), "column='alpha.L1'"),
        (lambda res: res.cov_params([["a", "b"]]), "r_matrix must hold numbers"),
        (lambda res: res.cov_params(scale="a"), "scale must hold numbers"),
        (lambda res: res.cov_params(scale=[1, 2]), "one number"),
        (lambda res: res.cov_params(cov_p="a"), "cov_p must hold numbers"),
        (lambda res: res.t_test([np.nan, 1]), "NaN or inf"),
        (lambda res: res.wald_test("alpha.L1 = 0", invcov=np.eye(3)), "square with 1 rows"),
        (lambda res: res.wald_test_terms(extra_constraints=["alpha.L1 = 0"]), "pairs"),
        (lambda res: res.get_robustcov_results("HAC", maxlags=2), "use cov_type='driscoll-kraay'"),
    ],
)
def test_a_bad_argument_to_an_inherited_method_is_refused(call, message):
    with pytest.raises(errors.GNAREdgeError, match=message):
        call(GNAREdge(DF).fit())


def test_a_refit_chooses_maxlags_as_a_fresh_fit_does():
    short, fresh = GNAREdge(DF[:20]), GNAREdge(DF).fit("driscoll-kraay")
    res, file = short.fit("driscoll-kraay"), io.BytesIO()
    assert (res.cov_kwds, fresh.cov_kwds) == ({"maxlags": 2}, {"maxlags": 3})
    res.append(DF[20:30]).save(file)
    file.seek(0)
    assert_allclose(gnaredge.load(file).append(DF[30:], refit=True).bse, fresh.bse)
    stated = short.fit("driscoll-kraay", {"maxlags": 9})
    assert stated.append(DF[20:], refit=True).cov_kwds == {"maxlags": 9}
    with pytest.raises(errors.SpecificationError, match="maxlags=9 is too long"):
        stated.apply(DF[:8], refit=True)
