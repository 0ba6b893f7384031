"""Dependence across edges: the statistics pair by pair, their size and power, and the note."""

import itertools
from collections import defaultdict

import numpy as np
import pytest
from scipy import stats

from benchmarks.studies.checks import Setting
from gnaredge import GNAREdge
from gnaredge.errors import EstimationError
from tests.dense import frame, random_frame, random_pairs

NOTE = "dependent across edges"
PAIRS = random_pairs(np.random.default_rng(0), 12, 60)


def notes(res):
    return res.summary().extra_txt


def kind(e, f, directed):
    """Say how two edges meet, or None. A loop only leaves its node."""
    if not set(e) & set(f):
        return None
    if not directed:
        return "node"
    if e == f[::-1]:
        return "reverse"
    if e[0] == f[0]:
        return "source"
    return "target" if e[1] == f[1] and e[0] != e[1] and f[0] != f[1] else "chain"


def test_cd_equals_pesarans_formula():
    res = GNAREdge(random_frame()).fit()
    periods, edges = res.resid.shape
    above = res.resid.corr().to_numpy()[np.triu_indices(edges, 1)]
    cd = np.sqrt(2 * periods / (edges * (edges - 1))) * above.sum()
    test = res.test_cross_dependence()
    assert test.statistic == pytest.approx(cd, rel=1e-10)
    assert test.pvalue == pytest.approx(2 * stats.norm.sf(abs(cd)), rel=1e-8, abs=0)


@pytest.mark.parametrize("directed", [True, False])
@pytest.mark.parametrize("missing", [0, 0.15])
def test_both_statistics_equal_sums_over_pairs(directed, missing):
    pairs = random_pairs(np.random.default_rng(2), 6, 18, directed)
    data = frame(random_frame(edges=18, missing=missing).to_numpy(), pairs)
    res = GNAREdge(data, directed=directed).fit()
    z = ((res.resid - res.resid.mean()) / res.resid.std(ddof=0)).to_numpy().T
    n = res.resid.count().to_numpy()
    lost, sums = np.sqrt(n / (n - 1)), defaultdict(float)
    for i, j in itertools.combinations(range(18), 2):
        terms = z[i] * z[j]
        parts = np.nansum(terms), np.nansum(terms**2) * lost[i] * lost[j], np.isfinite(terms).sum()
        sums[kind(pairs[i], pairs[j], directed)] += np.array(parts)
    total, _, count = sum(sums.values())
    del sums[None]
    test = res.test_cross_dependence()
    assert test.statistic == pytest.approx(total / np.sqrt(count))
    assert test.shared_nodes.df == len(sums) == (4 if directed else 1)
    expected = sum(s**2 / max(squares, count) for s, squares, count in sums.values())
    assert test.shared_nodes.statistic == pytest.approx(expected)


def test_independent_edges_of_unequal_variance_with_gaps_are_seldom_rejected():
    rng, pvalues = np.random.default_rng(0), []
    for _ in range(200):
        values = rng.standard_t(4, size=(35, 60)) * rng.lognormal(size=60)
        values[rng.random(values.shape) < 0.1] = np.nan
        test = GNAREdge(frame(values, PAIRS)).fit().test_cross_dependence()
        pvalues.append([test.pvalue, test.shared_nodes.pvalue, test.joint_pvalue])
    rates = np.mean(np.array(pvalues) < 0.05, axis=0)
    assert ((rates > 0.005) & (rates < 0.1)).all()


def test_a_shock_that_cd_cannot_see_is_found_through_the_nodes():
    # A shock raises a node's outflows and lowers its inflows, so the total does not move.
    rng, ends = np.random.default_rng(0), np.array(list(itertools.permutations(range(8), 2)))
    shocks = rng.normal(size=(35, 8))
    values = rng.normal(size=(35, 56)) + 0.4 * (shocks[:, ends[:, 0]] - shocks[:, ends[:, 1]])
    res = GNAREdge(frame(values, ends)).fit()
    test = res.test_cross_dependence()
    assert test.statistic < 2
    assert test.joint_pvalue < 1e-6
    assert NOTE in notes(res)


def test_negative_cd_from_removing_period_means_raises_no_note():
    values = np.random.default_rng(0).normal(size=(60, 40))
    data = frame(values - values.mean(axis=1, keepdims=True), np.arange(80).reshape(40, 2))
    res = GNAREdge(data, stages=0).fit()
    test = res.test_cross_dependence()
    assert test.statistic < -4
    assert test.shared_nodes is None
    assert "no two edges share a node" in repr(test)
    assert NOTE not in notes(res)
    assert "No two edges" in res.diagnostic_summary().extra_txt


@pytest.mark.parametrize(
    ("options", "warns"),
    [
        (("nonrobust",), True),
        (("HC1",), True),
        (("cluster", {"groups": "edge"}), True),
        (("cluster", {"groups": "time"}), False),
        (("jackknife",), False),
        (("driscoll-kraay",), False),
    ],
)
def test_the_note_appears_only_if_the_covariance_ignores_dependence(options, warns):
    assert (NOTE in notes(GNAREdge(random_frame()).fit(*options))) == warns


@pytest.mark.parametrize("loss", ["squared", "huber"])
@pytest.mark.parametrize("alpha", ["global", "edge"])
def test_the_call_in_the_note_runs_and_removes_the_note(loss, alpha):
    model = GNAREdge(random_frame(), alpha=alpha)
    call = notes(model.fit(loss=loss)).partition("Use fit(")[2].partition(")")[0]
    options = dict(part.replace('"', "").split("=") for part in call.split(", "))
    assert options.get("loss", "squared") == (loss if alpha == "global" else "squared")
    assert NOTE not in notes(model.fit(**options))


def test_the_note_and_the_test_outlive_the_data():
    model = GNAREdge(random_frame())
    res = model.fit()
    res.remove_data()
    assert NOTE in notes(res)
    assert res.test_cross_dependence() == model.fit().test_cross_dependence()


EXACT = frame(np.outer(0.9 ** np.arange(30), [1, 7e3, 3e-4]), ["ab", "bc", "ca"])


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (random_frame(periods=5), "at least 5 periods.*there are 4"),
        (random_frame(edges=1), "at least 2 edges"),
        (EXACT, "constant up to rounding"),
    ],
)
def test_a_sample_that_cannot_be_tested_says_why_and_still_has_a_summary(data, words):
    res = GNAREdge(data, stages=0).fit()
    with pytest.raises(EstimationError, match=words):
        res.test_cross_dependence()
    assert "not run" in str(res.diagnostic_summary())
    res.remove_data()
    assert NOTE not in notes(res)


@pytest.mark.parametrize("effects", [True, "source", "target", "both"])
def test_time_effects_do_not_pose_as_dependence(effects):
    panels = Setting(nodes=15, edges=120, model={}).panels(20)
    fits = [GNAREdge(df, edge_effects=True, time_effects=effects).fit() for df in panels]
    tests = [res.test_cross_dependence() for res in fits]
    assert sum(test.joint_pvalue < 0.05 for test in tests) <= 3
    assert np.isnan(tests[0].pvalue)
    assert "Mean error: Ljung-Box" in str(fits[0].diagnostic_summary())


def test_errors_by_node_answer_shocks_at_nodes_but_not_a_common_one():
    def notes(shocks, effects, cov_type):
        df = next(Setting(shocks, model={}).panels(1))
        model = GNAREdge(df, stages=0, edge_effects=True, time_effects=effects)
        return model.fit(cov_type).summary().extra_txt

    assert "Absorb it with time_effects=True" in notes("common", False, "dyadic")
    assert "dependent across edges (shared nodes" in notes("node", True, "HC1")
    assert "across edges" not in notes("node", True, "dyadic")
