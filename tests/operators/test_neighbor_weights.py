import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from gnaredge._operators.neighbors import Neighborhood, Neighbors
from gnaredge._operators.weights import Weights, learn_weights
from gnaredge.errors import DataError, StorageError
from tests.dense_neighbors import neighbor_mean, stage_matrix
from tests.operators.graph_cases import edge_list, random_graph, with_holes

REFERENCE = Path(__file__).parents[1] / "reference"


@pytest.mark.parametrize("name", ["given_weights", "missing_values", "deep_stages"])
def test_least_squares_on_the_means_gives_the_coefficients_of_the_r_code(name):
    case = json.loads((REFERENCE / f"{name}.json").read_text())
    edges = edge_list(np.unique(case["edges"], return_inverse=True)[1].reshape(-1, 2))
    x, lags = np.array(case["values"], dtype=float).T.copy(), len(case["stages"])
    given = Weights.from_matrix(np.array(case["weights"])) if case.get("weights") else None
    operators, columns = Neighbors(edges, given), [x[:, lags:]]
    for lag, stages in enumerate(case["stages"], 1):
        past = x[:, lags - lag : -lag]
        columns += [past, *(operators.mean(Neighborhood(s + 1), past, True) for s in range(stages))]
    table = np.column_stack([column.ravel() for column in columns])
    table = table[~np.isnan(table).any(axis=1)]
    params = np.linalg.lstsq(table[:, 1:], table[:, 0])[0]
    assert_allclose(params, case["expected"]["params"], atol=1e-10)


def test_a_row_normalized_matrix_gives_the_plain_mean_with_missing_values():
    rng = np.random.default_rng(0)
    pairs, edges = random_graph(rng, "dense")
    member, x = stage_matrix(pairs, 1), with_holes(rng, rng.normal(size=(len(pairs), 20)))
    weights = Weights.from_matrix(sparse.coo_array(member / member.sum(axis=1, keepdims=True)))
    found = Neighbors(edges, weights).mean(Neighborhood(), x, True)
    assert_allclose(found, neighbor_mean(member, x.T).T, atol=1e-12)


@pytest.mark.parametrize(("blas_gain", "long_row"), [(10**9, 0), (0, 0), (0, 10**9)])
@pytest.mark.parametrize("kind", ["correlation", "leadlag"])
def test_learnt_weights_are_normalized_correlations(kind, blas_gain, long_row, monkeypatch):
    monkeypatch.setattr("gnaredge._operators.weights._BLAS_GAIN", blas_gain)
    monkeypatch.setattr("gnaredge._operators.weights._LONG_ROW", long_row)
    monkeypatch.setattr("gnaredge._operators.weights.BLAS_CELLS", 300)
    rng = np.random.default_rng(1)
    pairs, edges = random_graph(rng, "sparse")
    k, x = len(pairs), rng.normal(5, 2, (len(pairs), 25))
    later_earlier = np.corrcoef(x[:, 1:], x[:, :-1])[:k, k:]
    score = np.corrcoef(x) if kind == "correlation" else (later_earlier - later_earlier.T).clip(0)
    operators = Neighbors(edges, learn_weights(kind, x))
    for stage in 1, 2:
        raw = score * stage_matrix(pairs, stage)
        expected = raw / np.maximum(np.abs(raw).sum(axis=1, keepdims=True), 1e-300)
        assert_allclose(operators.matrix(Neighborhood(stage)).toarray(), expected, atol=1e-10)


def test_a_leader_weighs_on_its_follower_and_not_the_other_way():
    noise = np.random.default_rng(2).normal(size=201)
    weights = learn_weights("leadlag", np.stack([noise[1:], noise[:-1]]))
    matrix = Neighbors(edge_list([(0, 1), (1, 2)]), weights).matrix(Neighborhood())
    assert_allclose(matrix.toarray(), [[0, 0], [1, 0]])


def test_missing_values_shrink_a_correlation():
    wave = np.tile([1.0, -1.0], 4)
    sample = np.stack([wave, -wave, np.where(np.arange(8) < 2, wave, np.nan)])
    star = edge_list([(0, 1), (0, 2), (0, 3)])
    matrix = Neighbors(star, learn_weights("correlation", sample)).matrix(Neighborhood())
    # The correlations are −1 and 2 / √(8 · 2).
    assert_allclose(matrix.toarray()[0], [0, -2 / 3, 1 / 3])


@pytest.mark.parametrize("kind", ["correlation", "leadlag"])
def test_constant_and_empty_series_have_no_learnt_weight(kind):
    sample = np.random.default_rng(3).normal(size=(4, 30))
    sample[0], sample[1], sample[0, 0] = 1e10 / 3, np.nan, np.nan
    star = edge_list([(0, 1), (0, 2), (0, 3), (0, 4)])
    matrix = Neighbors(star, learn_weights(kind, sample)).matrix(Neighborhood()).toarray()
    assert not matrix[:2].any()
    assert not matrix[:, :2].any()
    assert np.abs(matrix).max() == pytest.approx(1)


def test_too_short_a_sample_is_refused():
    with pytest.raises(DataError, match="at least 4 periods to learn from; got 3"):
        learn_weights("leadlag", np.ones((2, 3)))


@pytest.mark.parametrize("kind", ["sizes", "matrix", "correlation", "leadlag"])
def test_weights_survive_a_file_without_pickle(kind, tmp_path):
    rng = np.random.default_rng(4)
    pairs, edges = random_graph(rng, "dense")
    x = rng.random((len(pairs), len(pairs)))
    given = {"sizes": Weights("sizes", x[0]), "matrix": Weights.from_matrix(x)}
    weights = given.get(kind) or learn_weights(kind, with_holes(rng, x))
    np.savez(tmp_path / "weights.npz", **weights.to_arrays())
    with np.load(tmp_path / "weights.npz", allow_pickle=False) as arrays:
        loaded = Weights.from_arrays(kind, arrays)
    assert loaded.n_edges == len(pairs)
    assert_allclose(
        *(Neighbors(edges, w).mean(Neighborhood(), x) for w in (weights, loaded)), atol=1e-12
    )


@pytest.mark.parametrize(
    ("kind", "arrays", "message"),
    [
        ("bulk", {"values": [1.0]}, "their kind"),
        ("sizes", {}, "hold the arrays"),
        ("sizes", {"values": [[1.0]]}, "not 1-d floats"),
        ("sizes", {"values": [-1.0]}, "negative"),
        ("sizes", {"values": [np.nan]}, "not finite"),
        ("leadlag", {"values": [[1.0, 2.0]]}, "only 2 periods"),
        ("correlation", {"values": [[1.0, 2.0, np.inf]]}, "infinite"),
        ("matrix", {"values": [1.0], "indices": [0.0], "indptr": [0, 1]}, "integers"),
        ("matrix", {"values": [1.0], "indices": [1], "indptr": [0, 1]}, "outside"),
        ("matrix", {"values": [1.0], "indices": [0], "indptr": [0, 2, 1]}, "add up"),
    ],
)
def test_damaged_arrays_are_refused(kind, arrays, message):
    with pytest.raises(StorageError, match=message):
        Weights.from_arrays(kind, {name: np.array(value) for name, value in arrays.items()})
