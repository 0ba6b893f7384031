"""Clusters of whole edges, against sums over every two observations and against pyfixest."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import gnaredge
from gnaredge import GNAREdge
from gnaredge.errors import EstimationError, InferenceWarning, SpecificationError, UnsupportedError
from tests import dense

WAYS = [
    "source",
    "target",
    "pair",
    ["source", "target"],
    ["pair", "source"],
    ["edge", "target"],
    ["time", "source"],
    ["pair", "time"],
    ["time", "edge"],
]


def panel(missing=0.0):
    df = dense.random_frame(2, nodes=30, edges=110, periods=10, missing=missing)
    shocks = np.random.default_rng(0).normal(size=(10, 30))
    return df + np.transpose([shocks[:, int(a[1:])] + shocks[:, int(b[1:])] for a, b in df])


def sandwich(stacked, linked):
    """Return bread · Σ s r′ · bread over the pairs of observations that are linked."""
    scores = stacked.x * stacked.ols().resid[:, None]
    bread = np.linalg.inv(stacked.x.T @ stacked.x)
    return bread @ scores.T @ linked @ scores @ bread


def labels(df, stacked):
    ends = [df.columns[edge] for edge in stacked.edge]
    return {
        "time": stacked.period,
        "edge": stacked.edge,
        "source": np.array([a for a, _ in ends]),
        "target": np.array([b for _, b in ends]),
        "pair": np.array([" ".join(sorted(both)) for both in ends]),
    }


@pytest.mark.parametrize("missing", [0.0, 0.1])
@pytest.mark.parametrize("groups", WAYS, ids=str)
def test_clusters_link_the_observations_that_share_a_label(groups, missing):
    df = panel(missing)
    stacked = dense.stack(df, [1], [1])
    ways = [labels(df, stacked)[name] for name in np.atleast_1d(groups)]
    linked = np.any([way[:, None] == way for way in ways], axis=0)
    count, (n, k) = min(len(set(way)) for way in ways), stacked.x.shape
    res = GNAREdge(df).fit("cluster", {"groups": groups})
    expected = sandwich(stacked, linked) * count / (count - 1) * (n - 1) / (n - k)
    assert_allclose(res.cov_params(), expected, rtol=1e-9)
    assert res.df_resid_inference == count - 1


@pytest.mark.parametrize("missing", [0.0, 0.1])
def test_dyadic_errors_link_the_observations_that_share_a_node(missing):
    df = panel(missing)
    stacked = dense.stack(df, [1], [1])
    share = np.array([[bool({*e} & {*f}) for f in df.columns] for e in df.columns])
    res = GNAREdge(df).fit("dyadic")
    expected = sandwich(stacked, share[np.ix_(stacked.edge, stacked.edge)])
    assert_allclose(res.cov_params(), expected, rtol=1e-9)
    assert res.df_resid_inference == 29


@pytest.mark.parametrize("how", [("dyadic",), ("cluster", {"groups": ["target", "source"]})])
def test_the_errors_are_saved_and_named(how):
    res, file = GNAREdge(panel(), edge_effects=True).fit(*how), io.BytesIO()
    res.save(file)
    file.seek(0)
    loaded = gnaredge.load(file)
    assert (loaded.cov_type, loaded.cov_kwds) == (res.cov_type, res.cov_kwds)
    assert_allclose(loaded.bse, res.bse)
    assert_allclose(loaded.get_robustcov_results(loaded.cov_type, **loaded.cov_kwds).bse, res.bse)
    words = "share a node" if how[0] == "dyadic" else "by source and by target"
    assert words in loaded.summary().extra_txt


@pytest.mark.parametrize("options", [{"trend": "c"}, {"transform": "scale", "time_effects": True}])
def test_instruments_give_the_same_scores_by_edge_as_by_period(options):
    model = GNAREdge(panel(0.05), stages=0, **options)

    def meat(*how):
        res = model.fit(*how, method="iv")
        return res.cov_params() if how[0] == "HC1" else res.cov_params() / factor(res)

    def factor(res):
        return (res.df_resid_inference + 1) / res.df_resid_inference

    both, time, edge = (meat("cluster", {"groups": g}) for g in (["time", "edge"], "time", "edge"))
    assert_allclose(both, time + edge - meat("HC1"), rtol=0.03)


def test_a_negative_variance_is_mended_aloud():
    df = dense.random_frame(0, nodes=4, edges=12, periods=30)
    with pytest.warns(InferenceWarning, match="negative variance"):
        res = GNAREdge(df, lags=4).fit("dyadic")
    stacked = dense.stack(df, [1, 2, 3, 4], [1] * 4)
    shared = np.array([[len({*e} & {*f}) for f in df.columns] for e in df.columns])
    assert_allclose(res.cov_params(), sandwich(stacked, shared[np.ix_(stacked.edge, stacked.edge)]))


def test_what_cannot_be_clustered_is_refused():
    df = panel()
    with pytest.raises(SpecificationError, match="list of two"):
        GNAREdge(df).fit("cluster", {"groups": ["source", "target", "time"]})
    with pytest.raises(SpecificationError, match="Did you mean 'target'"):
        GNAREdge(df).fit("cluster", {"groups": ["source", "targets"]})
    one_way = df.loc[:, [a < b for a, b in df.columns]]
    with pytest.raises(UnsupportedError, match="cov_type='dyadic'"):
        GNAREdge(one_way, directed=False).fit("cluster", {"groups": "source"})
    with pytest.raises(EstimationError, match="3 sources"):
        GNAREdge(df[["n0", "n1"]]).fit("cluster", {"groups": "source"})
    with pytest.raises(UnsupportedError, match="two ways"):
        GNAREdge(df, alpha="edge").fit("cluster", {"groups": ["time", "edge"]})


@pytest.fixture(scope="module")
def trade(shared):
    """Log trade on its lag and a trade agreement, as a panel and as a long table."""
    folder = shared / "panels"
    table = pd.read_parquet(folder / "trade.parquet").merge(
        pd.read_parquet(folder / "trade_covariates.parquet")
    )
    table["y"] = np.log1p(table["value"])
    wide = table.pivot(index="time", columns=["source", "target"], values=["y", "rta"])
    edges = table.groupby(["source", "target"])
    table["edge"], table["lag"] = edges.ngroup(), edges["y"].shift()
    ends = np.sort(table[["source", "target"]].to_numpy(str), axis=1)
    table["pair"] = pd.factorize(np.char.add(*ends.T))[0]
    return wide, table.dropna()


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:::pyfixest", "ignore:The inplace keyword")
@pytest.mark.parametrize(
    ("effects", "absorbed"),
    [(False, "edge"), (True, "edge + time"), ("both", "edge + source^time + target^time")],
)
def test_clustered_errors_on_trade_equal_pyfixest(trade, effects, absorbed):
    pyfixest = pytest.importorskip("pyfixest")
    wide, table = trade
    model = GNAREdge(
        wide["y"], stages=0, exog={"rta": wide["rta"]}, edge_effects=True, time_effects=effects
    )
    other = pyfixest.feols(f"y ~ lag + rta | {absorbed}", table)
    for groups in "time", "edge", *WAYS[:4], ["time", "pair"]:
        res = model.fit("cluster", {"groups": groups})
        other.vcov({"CRV1": "+".join(np.atleast_1d(groups))})
        assert_allclose(res.bse, other.se(), rtol=1e-6, err_msg=str(groups))
        assert_allclose(res.conf_int(), other.confint(), rtol=1e-6)
