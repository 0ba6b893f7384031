import numpy as np
import pandas as pd
import pytest

from gnaredge import drop_sparse, sparsify
from gnaredge.errors import DataError, DataWarning, InputTypeError, SpecificationError
from tests.leadlag_oracle import brute_force, noise

GAPPY = pd.DataFrame(
    {
        "a->b": [1, 2, 3, 4],
        "b->c": [0, 0, 3, 4],
        "c->d": pd.array([None, 0, 3, 4], dtype="Int64"),
        "d->e": [np.nan, np.nan, np.nan, 4],
    }
)


@pytest.mark.parametrize(
    ("limits", "kept"),
    [
        ({"max_missing": 0}, [0, 1]),
        ({"max_missing": 1}, [0, 1, 2]),
        ({"max_missing": 1.0}, [0, 1, 2, 3]),
        ({"max_zeros": 0.25}, [0, 2, 3]),
        ({"max_zeros": 1, "max_missing": 0.5}, [0, 2]),
    ],
)
def test_an_edge_at_the_limit_is_kept_as_it_was(limits, kept):
    pd.testing.assert_frame_equal(drop_sparse(GAPPY, **limits), GAPPY.iloc[:, kept])


def test_the_top_scores_are_kept_in_order_with_untransformed_values():
    frame = noise(60, 40).cumsum()
    best = np.sort(np.argsort(-brute_force(frame.diff().iloc[1:]).sum(axis=1))[:10])
    kept = sparsify(frame, edges=10, transform=("diff", "scale"))
    pd.testing.assert_frame_equal(kept, frame.iloc[:, best])
    assert not np.shares_memory(kept.to_numpy(), frame.to_numpy())


def test_density_counts_pairs_of_distinct_nodes_as_in_the_paper():
    pairs = [(a, b) for a in range(90) for b in range(a, 90)]
    values = np.random.default_rng(0).normal(size=(10, len(pairs)))
    frame = pd.DataFrame(values, columns=pd.MultiIndex.from_tuples(pairs))
    assert sparsify(frame, density=0.1).shape[1] == 801
    frame.attrs["directed"] = False
    kept = sparsify(frame, density=0.2)
    assert kept.shape[1] == 801
    assert drop_sparse(kept, max_missing=0).attrs == {"directed": False}


@pytest.mark.parametrize("edges", [1, 13, 30, 47])
def test_ties_do_not_depend_on_the_order_of_columns(edges):
    frame, rng = noise(60, 20), np.random.default_rng(1)
    frame.iloc[:] = np.tile(frame.iloc[:, :3], 20) * rng.uniform(1, 9, 60)
    frame.iloc[:, ::4] = 5.0
    expected = set(sparsify(frame, edges=edges).columns)
    for _ in range(5):
        assert set(sparsify(frame.iloc[:, rng.permutation(60)], edges=edges).columns) == expected


def test_asking_for_more_edges_than_there_are_keeps_all_and_warns():
    frame = noise(5, 10)
    with pytest.warns(DataWarning, match="only 5"):
        pd.testing.assert_frame_equal(sparsify(frame, density=0.9), frame)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: drop_sparse(GAPPY), SpecificationError, "Give max_missing"),
        (lambda: drop_sparse(GAPPY, max_zeros=6.0), SpecificationError, "unless it is an int"),
        (lambda: drop_sparse(GAPPY, max_zeros=True), InputTypeError, "integer"),
        (lambda: drop_sparse(GAPPY.iloc[:0], max_zeros=1), DataError, "empty"),
        (lambda: drop_sparse(GAPPY[["d->e"]], max_missing=2), DataError, "on an edge is 3"),
        (lambda: sparsify(GAPPY), SpecificationError, "either edges"),
        (lambda: sparsify(GAPPY, edges=1, density=0.1), SpecificationError, "either edges"),
        (lambda: sparsify(GAPPY, 2), InputTypeError, "edges=2"),
        (lambda: sparsify(GAPPY, edges=0), SpecificationError, "at least 1"),
        (lambda: sparsify(GAPPY, density=0.001), SpecificationError, "keeps none"),
    ],
)
def test_bad_limits_are_explained(call, error, message):
    with pytest.raises(error, match=message):
        call()
