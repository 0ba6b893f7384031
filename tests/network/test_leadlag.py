import numpy as np
import pandas as pd
import pytest

from gnaredge import leadlag_matrix, leadlag_scores
from gnaredge.errors import DataError, DataWarning, LimitError
from tests.leadlag_oracle import brute_force, noise


@pytest.mark.parametrize(("n_edges", "n_periods"), [(1, 4), (9, 30), (600, 90)])
@pytest.mark.parametrize("missing", [False, True])
def test_matrix_and_scores_equal_pairwise_correlations(n_edges, n_periods, missing):
    frame = noise(n_edges, n_periods).cumsum() * 1e3 + 1e10
    if missing:
        frame.iloc[::5, -4:] = np.nan
    expected = brute_force(frame)
    matrix, scores = leadlag_matrix(frame), leadlag_scores(frame)
    np.testing.assert_allclose(matrix, expected, atol=1e-11)
    np.testing.assert_allclose(scores, expected.sum(axis=1), atol=1e-9)
    assert scores.index.equals(frame.columns)
    assert matrix.index.equals(frame.columns)


def test_a_leader_is_positive():
    series = np.random.default_rng(0).normal(size=500)
    frame = pd.DataFrame({"late->x": series[:-1], "early->x": series[1:]})
    assert leadlag_matrix(frame).loc["early->x", "late->x"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("dead", [0.0, 0.1, np.nan, 0.1 * np.arange(30)])
def test_a_constant_or_empty_edge_scores_zero_and_changes_no_other(dead):
    frame = noise(6, 30)
    expected = brute_force(frame.diff().iloc[1:]).sum(axis=1)
    frame[98, 99] = dead
    np.testing.assert_allclose(leadlag_scores(frame, transform="diff"), [*expected, 0], atol=1e-12)
    assert (leadlag_matrix(frame, transform="diff")[98, 99] == 0).all()


def test_rows_are_sorted_and_a_skipped_period_is_missing():
    frame = noise(6, 30).set_axis(pd.period_range("2020-01", periods=30, freq="M"))
    with pytest.warns(DataWarning):
        scores = leadlag_scores(frame.drop(frame.index[7]).iloc[::-1])
    frame.iloc[7] = np.nan
    np.testing.assert_allclose(scores, brute_force(frame).sum(axis=1))


def test_too_few_periods_are_refused():
    with pytest.raises(DataError, match=r"at least 4 periods.*there are 3"):
        leadlag_scores(noise(3, 4), transform="diff")


def test_a_matrix_past_the_budget_is_refused_but_the_scores_are_not(monkeypatch):
    frame = noise(1000, 10)
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.001")
    with pytest.raises(LimitError, match="leadlag_scores"):
        leadlag_matrix(frame)
    assert leadlag_scores(frame).sum() == pytest.approx(0, abs=1e-9)
