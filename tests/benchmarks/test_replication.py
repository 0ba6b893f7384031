import numpy as np
import pandas as pd
import pytest

from benchmarks.studies.replication import estimation, misspecification, paper, prediction
from benchmarks.studies.replication.findings import verdict
from gnaredge import edge_neighbors, graphs

REPETITIONS = 30


@pytest.fixture(scope="module")
def regime_4():
    return estimation.estimates("4", "block model", REPETITIONS)


def test_regime_4_is_estimated_without_bias(regime_4):
    errors = regime_4.groupby("parameter")["error"]
    assert errors.ngroups == 9
    assert (errors.mean().abs() < 3.5 * errors.sem()).all()


def test_regime_4_intervals_cover_the_truth(regime_4):
    assert abs(regime_4["covered"].mean() - 0.95) < 3 * estimation.coverage_error(len(regime_4))


def test_regime_4_is_as_precise_as_in_the_paper(regime_4):
    ours = estimation.cells(regime_4)["rmse"].droplevel("family")
    theirs = [paper.ESTIMATION[key][paper.FAMILIES.index("block model")][1] for key in ours.index]
    assert (ours / theirs).between(0.5, 2).all()


def test_a_short_run_is_the_start_of_a_long_one(regime_4):
    short = estimation.estimates("4", "block model", 1)
    pd.testing.assert_frame_equal(short, regime_4.iloc[: len(short)])


def test_cells_beyond_monte_carlo_error_are_marked():
    assert estimation.coverage_outside([1.0, 0.9, 0.88], 50).tolist() == [False, False, True]
    # Six or more misses in 50, from a table of the binomial distribution.
    assert estimation.chance_outside(50) == pytest.approx(0.0378, abs=1e-4)
    ours, printed = pd.Series([0.002, 0.0044, 0.007]), pd.Series([0.004] * 3)
    assert estimation.rmse_outside(ours, printed, 50).tolist() == [True, False, True]
    assert not estimation.within_chance(pd.Series(np.arange(75) < 10), 0.0378)


def test_a_claim_agrees_only_if_every_check_passes():
    found = [verdict(checks) for checks in ([True, True], [True, False], [False, False])]
    assert found == ["agrees", "**partly**", "**differs**"]


def test_hamming_distance_counts_ordered_pairs():
    forward = graphs.block_model([1, 2], [[0, 1], [0, 0]])
    backward = graphs.block_model([1, 2], [[0, 0], [1, 0]])
    assert misspecification.hamming(forward, backward) == 4 / 6


def test_deepest_stage_is_the_last_with_a_neighbor():
    graph = graphs.erdos_renyi(12, 14, seed=0)
    depth = prediction.deepest_stage(graph)
    sizes = [
        sum(len(edge_neighbors(graph, edge, stage)) for edge in graph.get_edgelist())
        for stage in (depth, depth + 1)
    ]
    assert sizes[0] > 0 == sizes[1]
