import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from scipy.signal import lfilter

import gnaredge
from gnaredge._impute.hiding import hidden_cells
from gnaredge._impute.methods import windows
from gnaredge._impute.series import interpolate
from gnaredge._impute.smoother import Smoother
from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.caveats import withheld
from gnaredge.errors import DataWarning, GNAREdgeError, LimitError
from gnaredge.forecast._sums import Sums


def frame(values, nodes, freq="MS", directed=True):
    pairs = [(s, t) for s in range(nodes) for t in range(nodes) if (s != t if directed else s <= t)]
    columns = pd.MultiIndex.from_tuples(pairs, names=["source", "target"])
    index = pd.date_range("2001-01-01", periods=len(values), freq=freq)
    return pd.DataFrame(values[:, : len(pairs)], index, columns, dtype=float)


def ar(rng, periods, count, a=0.6):
    return lfilter([1], [1, -a], rng.normal(size=(periods, count)), axis=0)


def shared(seed=0, periods=40, nodes=10, directed=True):
    """Flows near 100 that share the shocks of their two nodes."""
    rng = np.random.default_rng(seed)
    df, at_nodes = frame(ar(rng, periods, nodes**2), nodes, "MS", directed), ar(rng, periods, nodes)
    return 100 + df + 2 * sum(at_nodes[:, codes] for codes in df.columns.codes)


def counts(seed=0, periods=30, nodes=9):
    rng = np.random.default_rng(seed)
    return frame(
        rng.poisson(np.exp(rng.normal(-2, 1.5, nodes**2)), (periods, nodes**2)), nodes, "D"
    )


def holed(df, by=None, share=0.1, seed=1):
    """Remove single cells, or three periods at a time from all edges that have one node `by`."""
    rng = np.random.default_rng(seed)
    hole = rng.random(df.shape) < share
    if by is not None:
        hole = np.repeat(hole, 3, axis=0)[: len(df), df.columns.codes[by]]
    hole[[0, -1]] = False
    return df.mask(hole)


def rmse(filled, df, gaps):
    return np.sqrt(np.mean((filled - df).to_numpy()[gaps.isna()] ** 2))


def parts(prediction):
    return prediction.predicted_mean, prediction.se_mean, *prediction.conf_int()


def test_known_cells_stay_and_nothing_outside_an_edges_life_is_filled():
    gaps = holed(shared())
    gaps.iloc[:2, 0] = gaps.iloc[-15:, 1] = gaps.iloc[:, 2] = np.nan
    alive = gaps.ffill().notna() & gaps.bfill().notna()
    found = gnaredge.impute(gaps)
    mean, se, lower, upper = parts(found)
    for each in mean, lower, upper, gaps + se:
        pd.testing.assert_frame_equal(each.where(gaps.notna()), gaps, check_exact=True)
        assert each.notna().le(alive).all(axis=None)
    assert mean.notna().equals(alive)
    assert found.estimated.equals(alive & gaps.isna())
    assert ((lower < mean) & (mean < upper) & (se > 0)).equals(found.estimated)
    np.testing.assert_allclose(found.total().predicted_mean["network"], mean.sum(axis=1))


def test_extend_fills_short_runs_at_the_ends_but_no_edge_that_has_ended():
    df = shared()
    gaps = df.copy()
    gaps.iloc[:2, 0] = gaps.iloc[-3:, 3] = gaps.iloc[-15:, 1] = gaps.iloc[:, 2] = np.nan
    found = gnaredge.impute(gaps, extend=True)
    assert found.estimated.sum().iloc[:4].tolist() == [2, 0, 0, 3]
    assert (found.predicted_mean - df).abs().max(axis=None) < 5


@pytest.mark.parametrize("directed", [True, False])
def test_the_network_is_what_recovers_the_shocks_of_nodes(directed):
    df = shared(nodes=12, directed=directed)
    gaps, order = holed(df), np.random.default_rng(0).permutation(df.shape[1])
    shuffled = gnaredge.impute(gaps.set_axis(df.columns[order], axis=1), directed=directed)
    error = rmse(gnaredge.impute(gaps, directed=directed).predicted_mean, df, gaps)
    assert error < 0.5 * rmse(gaps.interpolate(), df, gaps)
    assert error < 0.9 * rmse(shuffled.predicted_mean.to_numpy(), df, gaps)


@pytest.mark.parametrize("by", [None, 0])
def test_intervals_cover_cells_and_totals(by):
    df = shared(periods=60, nodes=20)
    gaps = holed(df, by)
    found = gnaredge.impute(gaps)
    lower, upper = found.conf_int()
    assert 0.92 < ((lower <= df) & (df <= upper)).to_numpy()[gaps.isna()].mean() < 0.98
    totals, (lower, upper) = df.T.groupby(level=0).sum().T, found.total("outflow").conf_int(0.2)
    estimated = gaps.isna().T.groupby(level=0).any().T.to_numpy()
    assert 0.68 < ((lower <= totals) & (totals <= upper)).to_numpy()[estimated].mean() < 0.92
    assert not found.total("outflow").se_mean.to_numpy()[~estimated].any()


def test_a_sum_over_periods_allows_for_the_errors_of_one_gap_moving_together():
    df = frame(ar(np.random.default_rng(0), 40, 90, 1.0), 10)
    df.iloc[10:16, ::7] = np.nan
    errors, edges = gnaredge.impute(df)._errors, sparse.eye_array(90, format="csr")
    summed = Sums.of(errors, edges, np.ones((1, 40))).se()[::7, 0]
    # The sum of a Brownian bridge over n cells has the variance n (n + 1) (n + 2) / 12.
    assert summed.mean() == pytest.approx(np.sqrt(6 * 7 * 8 / 12), rel=0.2)


@pytest.mark.parametrize(
    ("make", "by", "directed"),
    [
        (shared, None, True),
        (shared, 1, True),
        (counts, None, True),
        (counts, 0, True),
        (shared, 0, False),
    ],
)
def test_unit_order_names_and_empty_columns_do_not_matter(make, by, directed):
    gaps = holed(make() if directed else make(directed=False), by)
    if make is shared:
        gaps.iloc[:, ::5] -= 100
    order = np.random.default_rng(2).permutation(gaps.shape[1])
    other = 1234.5 * gaps.iloc[:, order]
    ends = [(f"n{7 * s % 11}", f"n{7 * t % 11}") for s, t in other.columns]
    other.columns = pd.MultiIndex.from_tuples([e if directed else tuple(sorted(e)) for e in ends])
    other["new", "n1"] = np.nan
    first, second = (gnaredge.impute(each, directed=directed) for each in (gaps, other))
    for a, b in zip(parts(first), parts(second), strict=True):
        np.testing.assert_allclose(b.iloc[:, :-1] / 1234.5, a.iloc[:, order], rtol=1e-4, atol=1e-5)
    np.testing.assert_allclose(second.total().se_mean / 1234.5, first.total().se_mean, rtol=1e-4)


def test_sparse_counts_are_never_negative_and_add_up():
    df = counts(periods=60, nodes=20)
    gaps = holed(df, share=0.2)
    found = gnaredge.impute(gaps)
    assert min(each.min(axis=None) for each in parts(found)) == 0
    assert (found.total().conf_int(1e-4)[0]["network"] >= gaps.sum(axis=1)).all()
    filled, actual = (each.to_numpy()[gaps.isna()].sum() for each in (found.predicted_mean, df))
    assert filled == pytest.approx(actual, rel=0.1)


def test_rare_huge_jumps_do_not_make_it_worse_than_interpolation():
    rng = np.random.default_rng(0)
    steps = rng.normal(size=(25, 210)) + 100 * (rng.random((25, 210)) < 0.03)
    df = frame(100 + steps.cumsum(0), 15, "YS")
    gaps = holed(df)
    ours = gnaredge.impute(gaps).predicted_mean
    assert rmse(ours, df, gaps) < 1.03 * rmse(gaps.interpolate(), df, gaps)


def test_whole_days_missing_from_hourly_counts_are_filled_near_the_poisson_limit():
    rng, hours = np.random.default_rng(0), np.arange(24 * 21)
    waves = np.sin(2 * np.pi * hours[:, None] / [24, 168]) + 0.2 * ar(rng, len(hours), 2, 0.9)
    rate = frame(np.exp(2 + waves @ rng.normal(0.3, 0.2, (2, 42))), 7, "h")
    df = 0 * rate + rng.poisson(rate)
    gaps = df.mask(np.repeat(rng.random((21, 42)) < 0.4, 24, axis=0))
    found = gnaredge.impute(gaps, extend=True).predicted_mean.fillna(rate)
    assert rmse(found, df, gaps) < 1.2 * rmse(rate, df, gaps)


def test_period_names_a_season_that_the_index_does_not():
    rng = np.random.default_rng(0)
    df = frame(np.tile(rng.normal(size=(40, 2)), (6, 1)), 2).reset_index(drop=True)
    gaps = holed(df)
    assert rmse(gnaredge.impute(gaps, period=40).predicted_mean, df, gaps) < 0.3


def test_nothing_to_fill_gives_the_data():
    df = shared(periods=5)
    found = gnaredge.impute(df)
    pd.testing.assert_frame_equal(found.predicted_mean, df, check_exact=True)
    assert not found.se_mean.any(axis=None)
    np.testing.assert_allclose(found.total().conf_int()[1]["network"], df.sum(axis=1))


def test_a_short_panel_says_so_and_is_interpolated():
    gaps = shared(periods=6)
    gaps.iloc[2:4, 0] = np.nan
    with pytest.warns(DataWarning, match="too short to learn from"):
        found = gnaredge.impute(gaps)
    pd.testing.assert_frame_equal(found.predicted_mean, gaps.interpolate())
    assert (found.total().se_mean["network"] > 0).tolist() == gaps.isna().any(axis=1).tolist()


@pytest.mark.parametrize("seed", range(12))
def test_awkward_panels_get_finite_ordered_bounds(seed):
    rng = np.random.default_rng(seed)
    df = [shared, counts][seed % 2](seed, rng.integers(3, 30), rng.integers(2, 6))
    df.iloc[:, 0] = 3.0
    gaps = 10.0 ** rng.choice([-135, 0, 135]) * holed(df, share=rng.uniform(0.1, 0.9))
    gaps.iloc[1] = np.nan
    with withheld():
        found = gnaredge.impute(gaps)
    np.testing.assert_allclose(found.predicted_mean.iloc[:, 0], gaps.iloc[0, 0])
    for mean, se, lower, upper in parts(found), parts(found.total("node")):
        assert np.isfinite([mean, se, lower, upper]).all()
        assert ((lower <= mean * (1 + 1e-12)) & (mean <= upper)).all(axis=None)


def test_progress_is_shown_when_asked_for(capsys):
    gnaredge.impute(holed(counts()), progress=True)
    assert "Imputing" in capsys.readouterr().err


@pytest.mark.parametrize(
    "bad", [{"period": 0}, {"period": "week"}, {"extend": "yes"}, {"progress": 2}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(GNAREdgeError, match=next(iter(bad))):
        gnaredge.impute(shared(periods=5), **bad)


def test_a_panel_past_the_memory_budget_is_refused(monkeypatch):
    gaps = holed(shared(), share=0.5)
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "2e-4")
    with pytest.raises(LimitError, match="Filling 90 edges"):
        gnaredge.impute(gaps)


def test_hidden_cells_have_the_shape_of_the_holes():
    gaps = shared(periods=60)
    gaps.iloc[10:14, gaps.columns.codes[1] == 3] = np.nan
    values = gaps.to_numpy().T
    source, target = (np.asarray(codes, np.intp) for codes in gaps.columns.codes)
    hidden = hidden_cells(values, np.isnan(values), EdgeList(source, target, 10))
    assert 0.07 < hidden.mean() < 0.12
    assert not (hidden & np.isnan(values)).any()
    for node in range(10):
        assert (hidden[:, target == node] == hidden[:, target == node][:, :1]).all()
    assert 3.5 < hidden.sum() / (np.diff(1 * hidden) == 1).sum() < 5


def test_a_missing_period_is_judged_on_many_hidden_ones():
    values = np.random.default_rng(0).normal(size=(900, 40))
    values[:, 7] = np.nan
    hidden = hidden_cells(values, np.isnan(values), EdgeList(*np.divmod(np.arange(900), 30), 30))
    assert (hidden == hidden[:, :1]).all()
    assert hidden[:, 0].sum() >= 15


@pytest.mark.parametrize("periods", [9, 64, 65, 129, 1000])
def test_windows_keep_each_period_once(periods):
    values = np.where(np.arange(periods) % 2, np.nan, 1.0)[None]
    every = np.arange(periods)
    assert [t for _, kept in windows(values) for t in every[kept]] == every.tolist()
    assert all(set(every[kept]) <= set(every[window]) for window, kept in windows(values))


def test_conditional_means_are_the_textbooks():
    z = holed(shared(periods=15) - 100, share=0.3).to_numpy().T
    smoother, lags = Smoother(z), np.abs(np.subtract.outer(np.arange(15), np.arange(15)))
    pairs = (np.linalg.inv(smoother._precision), smoother.filled), (0.7**lags, interpolate(z, 0.7))
    for covariance, filled in pairs:
        for row, found in zip(z, filled, strict=True):
            seen = ~np.isnan(row)
            expected = covariance[:, seen] @ np.linalg.solve(covariance[seen][:, seen], row[seen])
            np.testing.assert_allclose(found, expected, atol=1e-6)
