"""Small seeded panels on a complete graph."""

import numpy as np
import pandas as pd

AB, AC = ("A", "B"), ("A", "C")


def autoregressive(seed=0, periods=60, nodes="ABCDEF", level=100.0, sd=5.0, a=0.5):
    """Independent AR(1) edges with normal innovations, by month."""
    pairs = [(s, t) for s in nodes for t in nodes if s != t]
    x = np.random.default_rng(seed).normal(size=(periods, len(pairs)))
    for t in range(1, periods):
        x[t] += a * x[t - 1]
    index = pd.date_range("2010-01-01", periods=periods, freq="MS", name="date")
    return pd.DataFrame(
        level + sd * x, index, pd.MultiIndex.from_tuples(pairs, names=["source", "target"])
    )


def long(df):
    return df.unstack().rename("y").reset_index().dropna()


def outflow(df):
    return df.T.groupby(level=0).sum(min_count=1).T
