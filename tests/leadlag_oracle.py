"""Random panels, and their lead-lag matrix computed the obvious way."""

import numpy as np
import pandas as pd

from gnaredge import graphs


def noise(n_edges, n_periods, seed=0):
    pairs = graphs.erdos_renyi(40, n_edges, seed=seed).get_edgelist()
    values = np.random.default_rng(seed).normal(size=(n_periods, n_edges))
    return pd.DataFrame(values, columns=pd.MultiIndex.from_tuples(pairs))


def brute_force(frame):
    windows = (window.fillna(window.mean()).T for window in (frame.iloc[:-1], frame.iloc[1:]))
    n_edges = frame.shape[1]
    correlations = np.corrcoef(*windows)[:n_edges, n_edges:]
    return correlations - correlations.T
