import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from gnaredge import GNAREdge, GNAREdgeProcess, errors, graphs
from gnaredge._data.edges import edges_of
from gnaredge._dynamics import stability
from gnaredge._dynamics.recursion import Dynamics
from gnaredge._estimation.terms import EDGE_EFFECTS, Coefficients, Term
from gnaredge._operators.neighbors import Neighborhood, Neighbors
from gnaredge.diagnostics._caveats import instability
from tests import dense
from tests.dense_neighbors import role_matrix, stage_matrix

PAIRS = dense.random_pairs(np.random.default_rng(0), 12, 20)
ALPHA, BETA = [0.3, -0.2, 0.1], [(0.3, -0.2), (), (0.1,)]
MATRICES = dense.lag_matrices(PAIRS, [1, 2, 3], [2, 0, 1], [0.3, 0.3, -0.2, -0.2, 0.1, 0.1])


def radius_of(matrices):
    size = matrices.shape[1]
    companion = np.eye(size * len(matrices), k=-size)
    companion[:size] = np.hstack(list(matrices))
    return np.abs(np.linalg.eigvals(companion)).max()


def row_means(member):
    return member / np.maximum(member.sum(axis=1, keepdims=True), 1)


@pytest.fixture
def process():
    return GNAREdgeProcess(PAIRS, ALPHA, BETA, sigma=2)


def test_the_var_has_the_dense_matrices(process):
    var = process.to_var()
    np.testing.assert_allclose(var.coefs, MATRICES, atol=1e-14)
    np.testing.assert_allclose(var.sigma_u, 4 * np.eye(20))
    assert var.names == [f"{a}->{b}" for a, b in PAIRS]


def test_a_simulation_follows_the_var_from_the_given_innovations(process):
    shocks = np.random.default_rng(1).normal(size=(12, 20))
    rows = [np.zeros(20)] * 3
    for shock in shocks:
        rows.append(dense.forecast(rows, MATRICES, 1)[0] + shock)
    np.testing.assert_allclose(process.simulate(8, innovations=shocks), rows[-8:], atol=1e-13)
    shuffled = dense.frame(shocks, PAIRS).iloc[:, ::-1]
    np.testing.assert_allclose(process.simulate(8, innovations=shuffled), rows[-8:], atol=1e-13)


def test_a_fit_recovers_the_simulated_coefficients(process):
    flows = process.simulate(2000, seed=0)
    results = GNAREdge(flows, PAIRS, 3, [2, 0, 1]).fit()
    assert (np.abs(results.params - [0.3, 0.3, -0.2, -0.2, 0.1, 0.1]) < 3 * results.bse).all()
    assert results.sigma2 == pytest.approx(4, rel=0.03)
    pd.testing.assert_frame_equal(process.simulate(5, seed=0), flows[:5], rtol=1e-10, atol=1e-12)
    assert not np.allclose(process.simulate(5, seed=1), flows[:5])


def test_innovations_have_the_requested_law():
    graph = graphs.erdos_renyi(100, 4000, seed=0)
    noise = GNAREdgeProcess(graph, 0, 0)
    heavy = noise.simulate(5, seed=0, df=3, burn=0).to_numpy().ravel()
    assert stats.kstest(heavy, stats.t(3).cdf).pvalue > 0.01
    lasting = noise.simulate(6, seed=0, time_correlation=0.5, burn=0)
    np.testing.assert_allclose(np.cov(lasting), 0.5 + 0.5 * np.eye(6), atol=0.07)


def test_sigma_and_alpha_by_edge_are_matched_by_label():
    table = dense.frame([np.linspace(-0.5, 0.5, 20)], PAIRS)
    sigma = table.iloc[0] + 1
    var = GNAREdgeProcess(PAIRS, table.iloc[:, ::-1], None, sigma[::-1]).to_var()
    np.testing.assert_allclose(var.coefs[0], np.diag(table.iloc[0]))
    np.testing.assert_allclose(var.sigma_u, np.diag(sigma**2))


@pytest.mark.parametrize("alpha", ["global", "edge", "shrunk"])
def test_the_tables_of_a_fit_rebuild_its_process(alpha):
    flows = dense.random_frame()
    results = GNAREdge(flows, None, [1, 3], [2, 1], alpha=alpha).fit()
    expected = dense.lag_matrices(list(flows), [1, 3], [2, 1], results.params, alpha)
    for process in (results.process, GNAREdgeProcess(flows, results.alpha, results.beta)):
        np.testing.assert_allclose(process.to_var().coefs, expected, atol=1e-14)
        assert process.spectral_radius == pytest.approx(radius_of(expected), rel=1e-10)
    results.remove_data()
    restored = pickle.loads(pickle.dumps(results)).process
    np.testing.assert_allclose(restored.to_var().sigma_u, results.sigma2 * np.eye(16))


def test_roles_are_read_from_a_table():
    beta = pd.DataFrame([[0.4]], columns=pd.Index(["S1.out_target"], name="stage"))
    expected = 0.2 * np.eye(20) + 0.4 * row_means(role_matrix(PAIRS, "out_target"))
    process = GNAREdgeProcess(PAIRS, 0.2, beta)
    np.testing.assert_allclose(process.to_var().coefs[0], expected, atol=1e-14)
    assert process.spectral_radius == pytest.approx(radius_of(expected[None]))


def test_groups_count_and_covariates_do_not():
    edges, groups = edges_of(PAIRS), np.arange(20) % 2
    terms = (
        Term("first", None, 1, group=0),
        Term("second", None, 1, group=1),
        Term("within", Neighborhood(own_group=True), 1),
        Term("fuel", "fuel"),
        EDGE_EFFECTS,
    )
    coefficients = Coefficients(terms, np.array([0.2, 0.9, -0.3, 5.0]), np.ones((20, 1)))
    dynamics = Dynamics(coefficients, Neighbors(edges.network, None, groups))
    process = GNAREdgeProcess._of(edges, dynamics, np.ones((1, 1)))
    within = row_means(stage_matrix(PAIRS, 1) & (groups == groups[:, None]))
    expected = np.diag(np.where(groups, 0.9, 0.2)) - 0.3 * within
    np.testing.assert_allclose(process.irf(PAIRS[1], 1).iloc[1], expected[:, 1], atol=1e-14)
    assert process.spectral_radius == pytest.approx(radius_of(expected[None]))
    assert process.stability_bound == pytest.approx(1.2)


def test_responses_equal_those_of_the_var(process):
    expected = process.to_var().ma_rep(8)
    np.testing.assert_allclose(process.irf(PAIRS[4], 8), expected[:, :, 4], atol=1e-14)
    node = PAIRS[0][0]
    summed = expected @ [node in pair for pair in PAIRS]
    np.testing.assert_allclose(process.irf(node, 8), summed, atol=1e-14)
    cumulative = process.irf(node=node, steps=8, cumulative=True)
    np.testing.assert_allclose(cumulative, summed.cumsum(axis=0), atol=1e-14)


def random_process(seed, size=40, most=0.6):
    rng = np.random.default_rng(seed)
    order, stages = rng.integers(1, 4), rng.integers(0, 3)
    alpha = rng.uniform(-0.6, most, (order, size if seed % 3 == 0 else 1))
    weights = [None, None, None, rng.random(size), 0.2 * rng.normal(size=(size, size))][seed % 5]
    beta = rng.uniform(-0.5, 0.5, (order, stages))
    return GNAREdgeProcess(dense.random_pairs(rng, 25, size), alpha, beta, weights=weights)


@pytest.mark.parametrize("seed", [1, 2, 3, 4, 5, 6, 8, 9, 11, 14])
def test_every_route_to_the_radius_agrees_with_the_var(seed, monkeypatch):
    var = random_process(seed).to_var()
    expected = radius_of(var.coefs)
    assert random_process(seed).spectral_radius == pytest.approx(expected, rel=1e-9)
    monkeypatch.setattr(stability, "_DENSE_SIZE", 0)
    assert random_process(seed).spectral_radius == pytest.approx(expected, rel=1e-7)
    assert random_process(seed).is_stable() == var.is_stable()


def test_no_bound_gives_a_wrong_verdict():
    verdicts = []
    for seed in range(100, 150):
        process = random_process(seed, 12, 1.2)
        verdicts.append(stability.proven_stability(process._dynamics))
        assert verdicts[-1] in (None, process.to_var().is_stable())
    assert set(verdicts) == {True, False, None}


def test_the_radius_is_found_among_clustered_eigenvalues():
    # On a complete graph, most eigenvalues of stage 1 are equal, and here they are the largest.
    pairs = [(a, b) for a in range(27) for b in range(27) if a != b]
    means = np.linalg.eigvalsh(row_means(stage_matrix(pairs, 1)))
    expected = max(np.abs(np.roots([1, -0.7 + 0.4 * mu, -0.1])).max() for mu in means)
    process = GNAREdgeProcess(pairs, [0.7, 0.1], [-0.4, 0])
    assert process.spectral_radius == pytest.approx(expected, rel=1e-9)
    by_edge = GNAREdgeProcess(pairs, np.tile([[0.7], [0.1]], len(pairs)), [-0.4, 0])
    assert by_edge.spectral_radius == pytest.approx(expected, rel=1e-8)


def test_a_chain_without_feedback_has_the_radius_of_its_own_lags():
    chain = [(i, i + 1) for i in range(700)]
    beta = pd.DataFrame([[0.7]], columns=pd.Index(["S1.in_source"], name="stage"))
    assert GNAREdgeProcess(chain, 0.5, beta).spectral_radius == pytest.approx(0.5)


def test_the_papers_bound_is_only_sufficient():
    process = GNAREdgeProcess(PAIRS, [1.2, -0.5], [0.1, 0])
    assert process.stability_bound == pytest.approx(1.8)
    assert process.is_stable()
    assert not GNAREdgeProcess(PAIRS, 0.7, 0.3).is_stable()


@pytest.mark.parametrize(("size", "alpha"), [(20, "global"), (20, "edge"), (200, "edge")])
def test_the_summary_notes_an_unstable_fit_and_no_other(size, alpha):
    graph = graphs.erdos_renyi(20, size, seed=0)
    for own, noted in ((0.8, True), (0.3, False)):
        flows = GNAREdgeProcess(graph, own, 0.3).simulate(60, seed=0, burn=0)
        notes = [each.text for each in instability(GNAREdge(flows, alpha=alpha).fit()._fit)]
        assert ["not stable" in note and "'diff'" in note for note in notes] == [True] * noted


def test_the_summary_says_when_stability_was_not_checked(monkeypatch):
    monkeypatch.setattr(stability, "_QUICK_WORK", 0)
    flows = dense.random_frame(nodes=20, edges=100, periods=15)
    text = str(GNAREdge(flows, lags=3, alpha="edge").fit().summary())
    assert "Stability was not checked" in text


def test_an_explosive_path_warns():
    with pytest.warns(errors.EstimationWarning, match="explosive"):
        GNAREdgeProcess(PAIRS, 1e3, 0.1).simulate(100, seed=0)


def test_the_plot_draws_the_responses():
    figure_module = pytest.importorskip("matplotlib.figure")
    process = GNAREdgeProcess([("$a", "b$"), ("b$", "_c")], 0.5, 0.25)
    ax = figure_module.Figure().subplots()
    figure = process.plot_irf("$a->b$", 2, ax=ax)
    assert [line.get_ydata().tolist() for line in ax.lines[1:]] == [
        [1, 0.5, 0.3125],
        [0, 0.25, 0.25],
    ]
    assert figure is ax.figure
    assert ax.get_title("left") == r"A shock of 1 to \$a → b\$"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: GNAREdgeProcess(PAIRS, [0.1, 0.2], [0.1]), "2 lag"),
        (lambda: GNAREdgeProcess(PAIRS, np.zeros((1, 3)), 0), "20 edges"),
        (lambda: GNAREdgeProcess(PAIRS, np.nan, 0), "finite"),
        (lambda: GNAREdgeProcess(PAIRS, "a", 0), "real numbers"),
        (lambda: GNAREdgeProcess(PAIRS, 0.1, {1: 0.2}), "one entry per lag"),
        (lambda: GNAREdgeProcess(PAIRS, 0.1, 0, -1), "negative"),
        (lambda: GNAREdgeProcess(PAIRS, 0.1, 0.1, weights="leadlag"), "learnt from data"),
        (lambda: GNAREdgeProcess(PAIRS, 0.1, 0).simulate(0), "at least 1"),
        (lambda: GNAREdgeProcess(PAIRS, 0.1, 0).simulate(5, df=0), "positive"),
        (lambda: GNAREdgeProcess(PAIRS, 0.1, 0).simulate(5, time_correlation=2), "0 to 1"),
        (
            lambda: GNAREdgeProcess(PAIRS, 0.1, 0).simulate(5, innovations=np.ones((4, 20))),
            "4 rows",
        ),
        (lambda: GNAREdgeProcess(PAIRS, 0.1, 0).irf(), "one edge"),
        (lambda: GNAREdgeProcess(PAIRS, 0.1, 0).irf("nowhere"), "no node"),
        (lambda: GNAREdgeProcess(PAIRS, 0.1, 0).irf("n1->nowhere"), "no edge"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(errors.GNAREdgeError, match=message):
        call()
