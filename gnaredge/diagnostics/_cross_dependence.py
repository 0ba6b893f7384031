"""Dependence across edges, in time proportional to edges × periods.

Both tests add up products of standardised residuals over pairs of edges. The sum over the pairs
in a set is half of (the square of the set's total, less the sum of its squares).
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from gnaredge._estimation.estimators import ROBUST
from gnaredge._model.fit_state import FitState, cached
from gnaredge._model.specification import Specification
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.stage_one import reverse_edges
from gnaredge._tools.advice import advise, message_of, python
from gnaredge._tools.arrays import scatter_add
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.types import Floats
from gnaredge.diagnostics._residuals import ResidualSeries, residual_series_of
from gnaredge.diagnostics.residual_test import DependenceTest, ResidualTest, p_equals
from gnaredge.errors import EstimationError, GNAREdgeError

# CD is skewed in short samples, so a nominal 5% would raise false alarms more often than that.
NOTE_LEVEL = 0.01
_LEAST_PERIODS = 5
_ENDS = ("source", "target")  # What the first two kinds of pair share.


def cross_dependence(fit: FitState) -> DependenceTest:
    """Return Pesaran's CD test, and the test among edges that share a node."""
    test = _test_or_reason(fit)
    if isinstance(test, str):
        raise EstimationError(test)
    return test


def dependence_if_known(fit: FitState) -> DependenceTest | None:
    """Return the tests, or None if the sample is too short or not in memory."""
    try:
        return cross_dependence(fit)
    except GNAREdgeError:
        return None


@cached
def _test_or_reason(fit: FitState) -> DependenceTest | str:
    try:
        series = residual_series_of(fit, "all")
        return _both_tests(series, fit.model_data.edges.network, fit.spec.time_effects)
    except EstimationError as error:
        return message_of(error)


def _both_tests(series: ResidualSeries, network: EdgeList, effects: bool | str) -> DependenceTest:
    """Run both tests on every edge's residuals."""
    usable = series.varies & (series.counts >= _LEAST_PERIODS)
    present = series.observed & usable[:, None]
    per_period = np.count_nonzero(present, axis=0).astype(np.float64)
    n_periods = int(np.count_nonzero(per_period > 1))
    if n_periods < _LEAST_PERIODS:
        raise EstimationError(_too_little(series, int(usable.sum()), n_periods))
    counts = series.counts
    scale = np.sqrt(np.divide(counts, series.squares, out=np.zeros(len(counts)), where=usable))
    z = series.deviations * scale[:, None]
    products = (np.square(z.sum(axis=0)).sum() - counts[usable].sum()) / 2
    n_pairs = per_period @ (per_period - 1) / 2
    cd = float(products / np.sqrt(n_pairs))

    pairs = _PairSums(network)
    sums = pairs(z)
    # Removing an edge's mean costs it one period.
    np.square(z, out=z)
    z *= np.sqrt(counts / np.maximum(counts - 1, 1))[:, None]
    if present.all():
        expected = pairs(np.ones((len(z), 1))) * z.shape[1]
    else:
        expected = pairs(present.astype(np.float64))
    if effects:
        # Effects force the sums over the pairs that they span, and shift all others alike.
        forced = [kind for kind, name in enumerate(_ENDS) if effects in (name, "both")]
        forced = forced if network.directed else [0] * bool(forced)
        others = max(n_pairs - expected[forced].sum(), 1.0)
        sums -= expected * (products - sums[forced].sum()) / others
        expected[forced] = 0.0
    return DependenceTest(
        "Pesaran's CD",
        "the residuals are uncorrelated across edges",
        cd,
        np.nan if effects else float(2 * stats.norm.sf(abs(cd))),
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
        self._leaving = scatter_add([network.source], spare + 1)
        self._entering = scatter_add([target], spare + 1)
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


def _too_little(series: ResidualSeries, n_edges: int, n_periods: int) -> str:
    start = "The test of dependence across edges needs"
    if len(series.counts) < 2:
        return f"{start} at least 2 edges; the model has 1."
    if series.counts.max() < _LEAST_PERIODS:
        n_periods = int(series.counts.max())
    elif n_edges < 2:
        return (
            f"{start} 2 edges with {_LEAST_PERIODS} residuals or more that are not constant up to "
            f"rounding; there are {n_edges}. The model fits the others exactly, or they are short."
        )
    return (
        f"{start} at least {_LEAST_PERIODS} periods in which two edges have a residual; there are "
        f"{n_periods}. Use more periods or fewer lags."
    )


def with_time_effects(spec: Specification) -> str:
    """Name period effects, and the other options that must change for the model to take them."""
    options = advise("{time_effects}", time_effects=True)
    if spec.alpha != "global":
        options += advise(" and {alpha}", alpha="global")
    return options


def dependence(fit: FitState) -> Iterator[Caveat]:
    """Doubt standard errors that ignore the dependence across edges that the residuals show."""
    cov_type, effects = fit.estimates.cov_type, fit.spec.time_effects
    allowed = cov_type.shared_shocks or (cov_type.node_shocks and effects)
    test = None if allowed else dependence_if_known(fit)
    if test is None or test.joint_pvalue >= NOTE_LEVEL:
        return
    common = f"Pesaran's CD = {test.statistic:.1f}, {p_equals(test.pvalue)}"
    if cov_type.node_shocks:
        cure = "Absorb it with " + with_time_effects(fit.spec)
        if fit.dynamics.same_period:  # A model that nowcasts takes no time effects.
            cure = advise("Allow for it with {cov_type}", cov_type="jackknife")
        # Shocks at nodes raise CD too, so this is a caution and not a finding.
        if test.statistic > 0 and test.pvalue < NOTE_LEVEL:
            yield Caveat(
                "These standard errors allow for shocks at nodes, but not for one that all edges "
                f"share ({common}).",
                cure + ".",
            )
        return
    found = [] if effects else [common]
    if test.shared_nodes is not None:
        found.append(f"shared nodes, {p_equals(test.shared_nodes.pvalue)}")
    # The jackknife takes periods as independent, which clusters by edge and static models do not.
    lasting = effects and (not fit.spec.lags or cov_type.groups in (("edge",), ("pair",)))
    better = "dyadic" if lasting else "jackknife"
    estimator, arguments = fit.spec.estimator, {"cov_type": better}
    possible = estimator.takes(fit.spec.features | {ROBUST})
    if possible:
        arguments |= {k: v for k, v in estimator.arguments.items() if k != "family"}
    call = ", ".join(f'{name}="{value}"' for name, value in arguments.items())
    cure = python(f"fit({call})", advise("{cov_type}", cov_type=better))
    yield Caveat(
        f"The residuals are dependent across edges ({'; '.join(found)}). These standard errors do "
        "not allow for that, and may be far too small.",
        "Use " + cure + ("." if possible else ", which with per-edge terms needs least squares."),
    )
