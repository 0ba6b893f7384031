"""The model as one stacked regression, built the slow and obvious way: the oracle for the tests."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import statsmodels.api as sm

from tests.dense_neighbors import neighbor_mean, stage_matrix


def frame(values, pairs, index=None):
    """Label periods × edges values with their (source, target) pairs."""
    columns = pd.MultiIndex.from_tuples([tuple(p) for p in pairs], names=["source", "target"])
    return pd.DataFrame(np.array(values, dtype=float), index=index, columns=columns)


def random_pairs(rng, nodes, edges, directed=True):
    """Draw distinct edges, loops and reverse edges among them."""
    pairs = [(a, b) for a in range(nodes) for b in range(nodes) if directed or a <= b]
    chosen = rng.permutation(len(pairs))[:edges]
    return [(f"n{pairs[i][0]}", f"n{pairs[i][1]}") for i in chosen]


def random_frame(seed=0, nodes=8, edges=16, periods=40, missing=0.0):
    """Return autocorrelated monthly series with a common shock, on a random graph."""
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(periods, edges)) + 0.5 * rng.normal(size=(periods, 1))
    for t in range(1, periods):
        values[t] += 0.4 * values[t - 1]
    values[rng.random(values.shape) < missing] = np.nan
    index = pd.date_range("2020-01-01", periods=periods, freq="MS")
    return frame(values, random_pairs(rng, nodes, edges), index)


@dataclass
class Stacked:
    """The usable rows of the regression, with the period and the edge of each."""

    y: np.ndarray
    x: np.ndarray
    period: np.ndarray
    edge: np.ndarray

    def ols(self, **options):
        return sm.OLS(self.y, self.x).fit(**options)

    def jackknife(self):
        full, periods = np.linalg.lstsq(self.x, self.y)[0], np.unique(self.period)
        moves = np.array(
            [
                np.linalg.lstsq(self.x[self.period != t], self.y[self.period != t])[0] - full
                for t in periods
            ]
        )
        return (len(periods) - 1) / len(periods) * moves.T @ moves


def stack(df, lags, stages, alpha="global", hold_back=None, weights=None):
    """Stack the regression for lists of lags and stages, one observation at a time."""
    values, pairs = df.to_numpy(), list(df.columns)
    means = {
        stage: neighbor_mean(stage_matrix(pairs, stage), values, weights)
        for stage in range(1, max(stages) + 1)
    }
    rows = []
    for t in range(hold_back or max(lags), len(values)):
        for e in range(len(pairs)):
            if np.isnan([values[t - lag, e] for lag in [0, *lags]]).any():
                continue
            row = []
            for lag, depth in zip(lags, stages, strict=True):
                own = values[t - lag, e]
                row += [own] if alpha == "global" else list(own * (np.arange(len(pairs)) == e))
                row += [means[stage][t - lag, e] for stage in range(1, depth + 1)]
            rows.append((values[t, e], row, t, e))
    return Stacked(*map(np.array, zip(*rows, strict=True)))


def lag_matrices(pairs, lags, stages, params, alpha="global"):
    """Return the model's VAR matrices, for lags 1 to the longest."""
    size, values = len(pairs), iter(np.asarray(params))
    matrices = np.zeros((max(lags), size, size))
    for lag, depth in zip(lags, stages, strict=True):
        own = [next(values)] * size if alpha == "global" else [next(values) for _ in pairs]
        matrices[lag - 1] = np.diag(own)
        for stage in range(1, depth + 1):
            member = stage_matrix(pairs, stage)
            matrices[lag - 1] += next(values) * member / np.maximum(member.sum(1), 1)[:, None]
    return matrices


def forecast(values, matrices, steps):
    """Run a VAR on from complete values."""
    rows = list(np.asarray(values))
    for _ in range(steps):
        rows.append(sum(matrix @ rows[-lag] for lag, matrix in enumerate(matrices, 1)))
    return np.array(rows[-steps:])


def centred_mean(member, values, sample=None):
    """Average over neighbours, each absent one at its mean plus the others' mean deviation."""
    levels = np.nanmean(values if sample is None else sample, axis=0, keepdims=True)
    return neighbor_mean(member, np.asarray(values) - levels) + neighbor_mean(member, levels)
