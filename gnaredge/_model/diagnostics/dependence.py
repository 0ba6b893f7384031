"""Dependence across edges, in time proportional to edges × periods.

Both tests add up products of standardised residuals over pairs of edges. The sum over the pairs
in a set is half of (the square of the set's total, less the sum of its squares).
"""

from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from gnaredge._estimation.terms import local_terms
from gnaredge._model.diagnostics.outcome import DependenceTest, ResidualTest, p_equals
from gnaredge._model.diagnostics.subject import Subject
from gnaredge._network.edgelist import EdgeList
from gnaredge._network.node_sums import reverse_edges
from gnaredge._network.sums import gather
from gnaredge._types import Floats
from gnaredge.errors import EstimationError

if TYPE_CHECKING:
    from gnaredge._model.results.base import BaseResults

# CD is skewed in short samples, so a nominal 5% would raise false alarms more often than that.
NOTE_LEVEL = 0.01
ALLOWING = ("time", "jackknife", "driscoll-kraay")
_LEAST_PERIODS = 5


def cross_dependence(subject: Subject, network: EdgeList) -> DependenceTest:
    """Run both tests on every edge's residuals."""
    usable = subject.varies & (subject.counts >= _LEAST_PERIODS)
    present = subject.observed & usable[:, None]
    per_period = np.count_nonzero(present, axis=0).astype(np.float64)
    n_periods = int(np.count_nonzero(per_period > 1))
    if n_periods < _LEAST_PERIODS:
        raise EstimationError(_too_little(subject, int(usable.sum()), n_periods))
    counts = subject.counts
    scale = np.sqrt(np.divide(counts, subject.squares, out=np.zeros(len(counts)), where=usable))
    z = subject.deviations * scale[:, None]
    products = (np.square(z.sum(axis=0)).sum() - counts[usable].sum()) / 2
    cd = float(products / np.sqrt(per_period @ (per_period - 1) / 2))

    pairs = _PairSums(network)
    sums = pairs(z)
    # Removing an edge's mean costs it one period.
    np.square(z, out=z)
    z *= np.sqrt(counts / np.maximum(counts - 1, 1))[:, None]
    if present.all():
        expected = pairs(np.ones((len(z), 1))) * z.shape[1]
    else:
        expected = pairs(present.astype(np.float64))
    return DependenceTest(
        "Pesaran's CD",
        "the residuals are uncorrelated across edges",
        cd,
        float(2 * stats.norm.sf(abs(cd))),
        n_periods,
        None,
        _shared_nodes(sums, pairs(z), expected, n_periods),
    )


def _shared_nodes(
    sums: Floats, squares: Floats, counts: Floats, n_periods: int
) -> ResidualTest | None:
    """Add the squared z-scores of the kinds of pair, which are uncorrelated under the null.

    Keeping them apart finds a shock that raises a node's outflows and lowers its inflows. The
    variance of a sum is the larger of two estimates: the sum of its squared terms holds when edges
    are volatile at the same times, and the count of its terms when they are mostly flat.
    """
    found = counts > 0
    if not found.any():
        return None
    statistic = float(np.sum(sums[found] ** 2 / np.maximum(squares, counts)[found]))
    df = int(found.sum())
    null = "the residuals of edges that share a node are uncorrelated"
    pvalue = float(stats.chi2.sf(statistic, df))
    return ResidualTest("Shared nodes", null, statistic, pvalue, n_periods, df)


class _PairSums:
    """Σ x[e, t] · x[f, t] over the periods and over each kind of pair that shares a node.

    The kinds are: same source, same target, head to tail, and reverse. An undirected graph has one
    kind. A loop counts as leaving its node only, so each pair is of exactly one kind.
    """

    def __init__(self, network: EdgeList) -> None:
        spare = network.n_nodes
        self._two_ends = network.source != network.target
        target = np.where(self._two_ends, network.target, spare)
        self._leaving = gather([network.source], spare + 1)
        self._entering = gather([target], spare + 1)
        self._reverse = reverse_edges(network) if network.directed else None

    def __call__(self, x: Floats) -> Floats:
        out, into = (self._leaving @ x)[:-1], (self._entering @ x)[:-1]
        squares = np.einsum("et,et->e", x, x)
        same_source = (np.vdot(out, out) - squares.sum()) / 2
        same_target = (np.vdot(into, into) - squares[self._two_ends].sum()) / 2
        crossing = np.vdot(out, into)
        if self._reverse is None:
            return np.array([same_source + same_target + crossing])
        first = np.flatnonzero(self._reverse > np.arange(len(x)))
        reverse = np.vdot(x[first], x[self._reverse[first]])
        return np.array([same_source, same_target, crossing - 2 * reverse, reverse])


def _too_little(subject: Subject, n_edges: int, n_periods: int) -> str:
    start = "The test of dependence across edges needs"
    if len(subject.counts) < 2:
        return f"{start} at least 2 edges; the model has 1."
    if subject.counts.max() < _LEAST_PERIODS:
        n_periods = int(subject.counts.max())
    elif n_edges < 2:
        return (
            f"{start} 2 edges with {_LEAST_PERIODS} residuals or more that are not constant up to "
            f"rounding; there are {n_edges}. The model fits the others exactly, or they are short."
        )
    return (
        f"{start} at least {_LEAST_PERIODS} periods in which two edges have a residual; there are "
        f"{n_periods}. Use more periods or fewer lags."
    )


def dependence_notes(results: "BaseResults", test: DependenceTest) -> list[str]:
    """Return the warning that the summary needs, if any, with the call that answers it."""
    method = results._options.method
    if test.joint_pvalue >= NOTE_LEVEL:
        return []
    evidence = f"Pesaran's CD = {test.statistic:.1f}, {p_equals(test.pvalue)}"
    if test.shared_nodes is not None:
        evidence += f"; shared nodes, {p_equals(test.shared_nodes.pvalue)}"
    cure = 'Use fit(cov_type="jackknife").'
    if method.loss == "huber" and not local_terms(results._problem.spec.terms):
        cure = 'Use fit(cov_type="jackknife", loss="huber").'
    elif method.loss == "huber":
        cure = 'Use fit(cov_type="jackknife"), which with per-edge terms needs least squares.'
    return [
        f"The residuals are dependent across edges ({evidence}). These standard errors do not "
        f"allow for that, and may be far too small. {cure}"
    ]
