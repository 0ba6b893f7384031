"""The shocks whose effects measure the error of a forecast."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from gnaredge._tools.types import Bools, Floats
from gnaredge.forecast._error_variance import (
    Response,
    Spread,
    choose_discount,
    empirical_spread,
    gaussian_spread,
)

_FEWEST_PERIODS, _MOST_PERIODS = 36, 200
_WINDOW_CELLS = 2**20
_EXACT_EDGES = 2_000
_PROBES = 256


class Shocks(Protocol):
    """`count` cross-sections of innovations, and how to sum up their effects."""

    @property
    def count(self) -> int: ...

    def columns(self, chosen: slice) -> Floats:
        """Return some of the shocks, as (edges, shocks)."""

    def spread(self, responses: Iterable[Response], n_totals: int | None, steps: int) -> Spread:
        """Sum up the responses of every edge, or of `n_totals` totals."""


def window_length(n_edges: int) -> int:
    """Return how many of the last periods of residuals the intervals read."""
    return min(max(_WINDOW_CELLS // n_edges, _FEWEST_PERIODS), _MOST_PERIODS)


def inflation(nobs: int, n_coefficients: float) -> float:
    """Return how much larger errors are than residuals, by Akaike's final prediction error."""
    return float(np.sqrt((nobs + n_coefficients) / max(nobs - n_coefficients, 0.1 * nobs)))


@dataclass(frozen=True, eq=False)
class PastShocks:
    """The last residuals. Where `observed` is false, they are stand-ins of the edge's size."""

    values: Floats
    observed: Bools
    discount: float

    @classmethod
    def of(cls, residuals: Floats, fallback: float, inflation: float) -> "PastShocks":
        """Take residuals as (edges, periods), NaN where dropped.

        `fallback` is the standard deviation for an edge that has none, and `inflation` is what
        turns a residual into an error out of sample.
        """
        observed = ~np.isnan(residuals)
        values = np.where(observed, residuals, 0.0)
        if not observed.all():
            counts = observed.sum(axis=1)
            sizes = np.sqrt(np.einsum("et,et->e", values, values) / np.maximum(counts, 1))
            edges, periods = np.nonzero(~observed)
            signs = _signs(0, len(edges))
            values[edges, periods] = signs * np.where(counts > 0, sizes, fallback)[edges]
        values *= inflation
        return cls(values, observed, choose_discount(values, observed))

    @property
    def count(self) -> int:
        return int(self.values.shape[1])

    def columns(self, chosen: slice) -> Floats:
        return self.values[:, chosen]

    def spread(self, responses: Iterable[Response], n_totals: int | None, steps: int) -> Spread:
        observed = self.observed
        if n_totals is not None:
            observed = np.broadcast_to(observed.any(axis=0), (n_totals, self.count))
        return empirical_spread(responses, observed, steps, self.discount)


@dataclass(frozen=True)
class IndependentShocks:
    """One shock to each edge or, on a large network, fixed random signs on all edges at once."""

    n_edges: int
    sigma: float

    @property
    def count(self) -> int:
        return self.n_edges if self.n_edges <= _EXACT_EDGES else _PROBES

    def columns(self, chosen: slice) -> Floats:
        if self.n_edges <= _EXACT_EDGES:
            return self.sigma * np.eye(self.n_edges, chosen.stop - chosen.start, -chosen.start)
        signs = [_signs(probe, self.n_edges) for probe in range(chosen.start, chosen.stop)]
        return self.sigma * np.column_stack(signs)

    def spread(self, responses: Iterable[Response], n_totals: int | None, steps: int) -> Spread:
        if self.n_edges > _EXACT_EDGES:
            responses = ((i, at, values / np.sqrt(_PROBES)) for i, at, values in responses)
        return gaussian_spread(responses, self.n_edges if n_totals is None else n_totals, steps)


def _signs(key: int, count: int) -> Floats:
    """Return signs without pattern that are the same on every call."""
    return np.random.default_rng(key).integers(2, size=count, dtype=np.int8) * 2.0 - 1.0
