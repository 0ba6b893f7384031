"""Two checks of a fit on its edges' sums: one dominant edge, and means that pose as α or β."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from gnaredge._data.transforms import Center, Scale, is_a, moments
from gnaredge._estimation.cov_types import jackknife
from gnaredge._estimation.estimators import EDGE_EFFECTS
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.least_squares import least_squares
from gnaredge._estimation.sandwich import Sandwich, cluster_by_period
from gnaredge._estimation.terms import ONES, Term
from gnaredge._model.fit_state import FitState, cached
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import CACHE_CELLS, nanmean, ratio, slices
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import EstimationError, EstimationWarning, LimitError

_MOST_SHARE, _FEWEST_EDGES = 0.9, 20
_LEAST_LEAD = 100  # An edge's lead over the second, beside the second's lead over the median one.
# F ratios of the means by edge, by node and overall, times 1 − R². Without means, an AR(1) of any
# persistence gives at most 4 on average. The fewer the means, the more the ratio varies.
_SUSPECT_EDGES, _SUSPECT_NODES, _SUSPECT_OVERALL = 4.5, 8.0, 14.0
# Beyond the bias of centring, a move counts if it is this many standard errors. A large move needs
# fewer, and fewer still if the means outweigh the variation, which chance cannot explain.
_CLEAR_MOVE, _LARGE_MOVE = 3.0, 0.1


@dataclass(frozen=True, eq=False)
class _EdgeSums:
    """Each edge's number of transformed values, their sum, and their sum of squares."""

    counts: Floats
    sums: Floats
    squares: Floats

    @classmethod
    def of(cls, values: Floats, has_missing: bool) -> "_EdgeSums":
        found, ones = np.full((3, len(values)), float(values.shape[1])), np.ones(values.shape[1])
        for rows in slices(len(values), 2 * CACHE_CELLS // len(ones)):
            block = values[rows]
            if has_missing:
                seen = block == block
                found[0, rows] = np.bitwise_count(np.packbits(seen, axis=1)) @ ones[::8]
                block = (block.view(np.int64) * seen).view(np.float64)
            found[1, rows], found[2, rows] = block @ ones, np.vecdot(block, block)
        return cls(*found)


@cached
def moment_caveats(fit: FitState) -> list[Caveat]:
    """Return the caveats of both checks, which share one pass over a sample in memory."""
    spec, sample = fit.spec, fit.model_data.in_memory
    if sample is None or fit.reused or spec.estimator.allows_edge_means:
        return []
    # "scale" rules out a dominant edge, as do Huber's loss and each edge's own α.
    unscaled = spec.estimator.maximizes_likelihood and spec.alpha == "global"
    unscaled &= "scale" not in spec.transform
    uncentred = bool(spec.lags) and not (spec.edge_effects or _ends_centred(fit))
    if not (unscaled or uncentred):
        return []
    with np.errstate(over="ignore", invalid="ignore"):
        if spec.edge_effects:
            return [*_dominant_edge(fit, moments(sample.values, sample.panel.has_missing).squares)]
        sums = _EdgeSums.of(sample.values, sample.panel.has_missing)
        found = [*_dominant_edge(fit, sums.squares)] if unscaled else []
        return [*found, *_means_as_lags(fit, sums)] if uncentred else found


def _ends_centred(fit: FitState) -> bool:
    steps = [name for name in fit.spec.transform if not is_a(name, Scale)]
    return bool(steps) and is_a(steps[-1], Center)


def _dominant_edge(fit: FitState, squares: Floats) -> Iterator[Caveat]:
    """Name an edge that has nearly all the weight in least squares."""
    edge, data = int(squares.argmax()), fit.model_data
    if data.n_seen < _FEWEST_EDGES or not squares[edge] > _MOST_SHARE * squares.sum():
        return
    # The largest of sizes that are spread over many orders of magnitude is no anomaly.
    others = np.sort(squares)[-data.n_seen : -1]  # Empty edges come first, and do not count.
    if squares[edge] * np.median(others) >= _LEAST_LEAD * others.max() ** 2:
        yield Caveat(
            f"{data.edges.name(edge)} has {squares[edge] / squares.sum():.0%} of the "
            "sum of squares, so the coefficients describe that edge alone.",
            "Check it for an outlier, or end the transform with 'scale', which gives every edge "
            "the same weight.",
            category=EstimationWarning,
        )


def _means_as_lags(fit: FitState, sums: _EdgeSums) -> Iterator[Caveat]:
    """Doubt the sum of α or of β if the edges' means are large, and removing them moves it."""
    differ, common, outweigh = _suspect_means(fit, sums)
    needed = 0.5 if outweigh else 1.5
    if not (differ or common):
        return
    try:
        terms, net, covariance = _centred_fit(fit, ratio(sums.sums, sums.counts)[:, None])
    except (EstimationError, LimitError):
        return
    columns = zip(fit.spec.terms, fit.coefficients.by_edge(None), strict=True)
    fitted = np.array([column.mean() for term, column in columns if term.lag])
    own = np.array([term.series is None for term in terms])
    # Groups have coefficients of their own, so a sum is the mean of the groups' sums.
    n_groups = max(len({term.group for term in terms} - {None}), 1)
    weights = np.array([1 if term.group is None else 1 / n_groups for term in terms])

    def move(name: str, chosen: Bools) -> list[str]:
        row, n_lags = weights * chosen, len({terms[i].lag for i in np.flatnonzero(chosen)})
        excess = abs(row @ (fitted - net)) - (2.5 + n_lags) / np.count_nonzero(fit.sums.counts)
        error = np.sqrt(max(row @ covariance @ row, 0.0))
        if not (excess > _CLEAR_MOVE * error or excess > max(_LARGE_MOVE, needed * error)):
            return []
        subject = terms[chosen.argmax()].name if chosen.sum() == 1 else f"the sum of {name}"
        return [f"{subject} goes from {row @ fitted:z.2f} to about {row @ net:z.2f}"]

    moves = move("the alphas", own) + move("the betas", ~own) or move("the lags", own | ~own)
    if not moves:
        return
    cure: str = advise("{edge_effects}, or add 'center' to the transform.", edge_effects=True)
    if not fit.spec.estimator.takes(fit.spec.features | {EDGE_EFFECTS}):
        cure = "'center' at the end of the transform."
    if not differ:
        trend = advise("{trend}", trend="ct" if fit.spec.trend == "t" else "c")
        cure = ("the formula's intercept" if fit.model_data.formula else trend) + " or " + cure
    lack = "intercept for each edge" if fit.model_data.has_constant else "intercept"
    yield Caveat(
        f"The model has no {lack}, so the edges' means pose as effects of the past. Without the "
        f"means, {' and '.join(moves)}.",
        "Use " + cure,
        tuple(term.name for term in terms),
        EstimationWarning,
    )


def _suspect_means(fit: FitState, sums: _EdgeSums) -> tuple[bool, bool, bool]:
    """Tell if the means differ, if the model lacks a common one, and if they outweigh the rest.

    These analyses of variance cost next to nothing, and spare most fits the second one.
    """
    count, network = sums.counts.sum(), fit.model_data.edges.network
    mean = sums.sums.sum() / count
    deviations = sums.sums - mean * sums.counts
    between = float(ratio(deviations**2, sums.counts).sum())
    common = 0.0 if fit.model_data.has_constant else count * mean**2
    within = sums.squares.sum() - between - count * mean**2
    if not within > 1e-14 * sums.squares.sum():
        return between > 0, common > 0, True
    # F ratios are in units of the variance within edges, and 1 − R² takes out their persistence.
    unit = within / count / (fit.sums.rss / fit.nobs * count / (within + between + common) or 1.0)
    by_node, counts = (
        np.bincount(network.source, each, network.n_nodes)
        + np.bincount(network.target, each, network.n_nodes)
        for each in (deviations, sums.counts)
    )
    differ = between / np.count_nonzero(sums.counts) > _SUSPECT_EDGES * unit
    differ |= (
        ratio(by_node**2, 1.0 * counts).sum() / np.count_nonzero(counts) > _SUSPECT_NODES * unit
    )
    return bool(differ), bool(common > _SUSPECT_OVERALL * unit), bool(between + common > within)


def _centred_fit(fit: FitState, means: Floats) -> tuple[list[Term], Floats, Floats]:
    """Return the lagged terms, and their estimates and jackknife covariance without edge means."""
    design, covariates = fit.model_data.design(), {}
    for name, each in design.used_covariates.items():
        if len(each.values) == 1:
            covariates[name] = each
        elif (centred := each.values - nanmean(each.values, axis=1)[:, None]).shape[1] > 1:
            covariates[name] = Covariate(centred, each.owner)
    lagged = [replace(term, scope="global") for term in design.terms if term.lag]
    others = [
        t for t in design.terms if not t.lag and (t.series in covariates or not t.is_covariate)
    ]
    ones = [] if fit.model_data.has_constant else [Term(ONES, ONES)]
    terms, series = (*ones, *lagged, *others), design.series - means
    centred_design = replace(
        design, terms=terms, series=series, covariates=covariates, edge_means=None
    )
    net = least_squares(centred_design)
    solution = net.solution
    products = solution.whitened(solution.root, solution.coefficients)
    sandwich = Sandwich(net, solution.root, centred_design.absorbed, products)
    # With thousands of periods the two agree, and the jackknife is slow.
    covariance = (cluster_by_period if solution.products.windows else jackknife)(sandwich)
    rows = len(ones) + np.arange(len(lagged))
    return lagged, solution.coefficients[rows], covariance.matrix(rows)
