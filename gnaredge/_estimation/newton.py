"""Newton's method for a Poisson regression with absorbed effects: log μ = offset + Xb + effects.

Each step moves the coefficients and the effects together. It is a weighted regression, solved by
Frisch-Waugh: edge effects go exactly, and time effects by conjugate gradients. X is never stacked,
and the time effects of its columns are kept from step to step, so that each solve is short.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gnaredge._estimation.design_matrix import Block
from gnaredge._estimation.edge_trends import Trends
from gnaredge._estimation.terms import Term, edge_rows
from gnaredge._estimation.time_effects import TimeEffects
from gnaredge._estimation.warm_projection import WarmProjection
from gnaredge._tools.arrays import ALL, CACHE_CELLS, ratio, slices
from gnaredge._tools.types import Bools, Floats

MAX_STEPS = 100
_CONVERGED = 1e-5  # The largest move of a log mean in the last step. The next is near its square.
_LARGEST_RISE = 3.0  # Of a log mean. One node's period can overshoot while the deviance falls.
_FALLING, _STILL = 0.5, 1e-4  # A step that lowers zeros and moves nothing else shows separation.
_VANISHED = 1e-8  # A mean, relative to the smallest positive value.
# Shares of a column's sum of squares: what the effects leave, and what other columns leave of that.
_ABSORBED, _COLLINEAR, _DOUBTFUL = 1e-19, 1e-11, 1e-4


@dataclass(frozen=True, eq=False)
class Problem:
    """A regression of `y` on the `terms` of a block that holds every edge.

    `y` and `exposure` are edges × periods, and 0 where a row is dropped. The exposure is
    exp(offset − `level`). A prior weight multiplies both.
    """

    block: Block
    terms: Sequence[Term]
    y: Floats
    exposure: Floats | Bools
    level: float
    edge_effects: bool
    time_effects: TimeEffects | None
    edge_trends: bool = False

    @cached_property
    def sides(self) -> list[TimeEffects]:
        return self.time_effects.by_side() if self.time_effects else []

    def informative(self, used: Bools) -> Bools:
        """Leave out each effect's rows if they are all zero or fitted exactly, until none is."""
        while True:
            before, counts = np.count_nonzero(used), used.astype(np.float64)
            if self.edge_effects:
                ones = np.ones(used.shape[1])
                enough = counts @ ones > 1 + self.edge_trends
                used = used & ((np.vecdot(counts, self.y) > 0) & enough)[:, None]
            for side in self.sides:
                kept = (side.totals(counts * self.y) > 0) & (side.totals(counts) > 1)
                used = used if kept.all() else used & (side.to_edges(np.where(kept, 0.0, 1.0)) == 0)
            if np.count_nonzero(used) == before:
                return used

    def column(self, term: Term, edges: slice) -> Floats:
        column, groups = edge_rows(self.block.column(term), edges), self.block.groups
        if term.group is None or groups is None:
            return column
        return np.asarray(column * (groups[edges, None] == term.group))


class Newton:
    """The state of a fit to the `used` rows: `slopes`, effects `by_edge` and `by_time`, and `mean`.

    `by_edge` holds each edge's effect in the first period, and then any slope on time.
    `terms` lacks those that the effects or earlier terms explain. `run` sets `converged`.
    """

    def __init__(self, problem: Problem, used: Bools) -> None:
        self.problem, self.used, self.terms = problem, used, list(problem.terms)
        self.y = problem.y * used if problem.y.any(where=~used) else problem.y
        self.mean = np.multiply(problem.exposure, used, dtype=np.float64)
        self.converged, self.steps = False, 0
        (n_edges, n_periods), effects = used.shape, problem.time_effects
        self.slopes = np.zeros(len(self.terms))
        self.by_edge = np.zeros((n_edges, 1 + problem.edge_trends))
        self.by_time = np.zeros((effects.n_effects if effects else 0, n_periods))
        self._of_columns = np.zeros((len(self.terms), *self.by_time.shape))
        size = 2 * CACHE_CELLS // n_periods // (1 + len(self.terms) // 8)
        self._blocks = list(slices(n_edges, max(size, len(self.by_time) // 2, 1)))
        self._parts = [effects.on(edges) for edges in self._blocks] if effects else []
        self._margins = [side.totals(self.y) for side in problem.sides]
        self._edge_totals, self._is_hard = self.y.sum(axis=1), False

    def run(self) -> Bools | None:
        """Iterate until no mean moves. Return the separated rows instead, if it meets any."""
        self._start()
        largest = 1.0
        while self.steps < MAX_STEPS and not self.converged:
            step = self._direction(self.mean, self.y - self.mean, min(max(largest, 1e-3), 3e-2))
            move = step[0]
            rise, fall = float(move.max()), -float(move.min())
            if fall > _FALLING and self._is_still(move):
                return np.asarray(move < -_FALLING)
            largest, length = max(rise, fall), _LARGEST_RISE / max(rise, _LARGEST_RISE)
            if not np.isfinite(largest):
                break
            while length * largest > 0.1 and not self._improves(length * move):
                length /= 2
            self._advance(length, *step)
            del step, move
            self.converged = largest < _CONVERGED
            if largest > 0.1:
                self._rescale()
        return None

    def hessian(self) -> Floats:
        """Return X̃′WX̃ at the current means, with X̃ as accurate as a covariance needs."""
        return self._products(self.mean, None, 1e-7)[0]

    def net_columns(self, edges: slice, weights: Floats) -> Floats:
        """Return X̃, the columns less their effects, as (terms, edges, periods)."""
        problem, weights = self.problem, weights[edges]
        tile = np.empty((len(self.terms), *weights.shape))
        for out, term, own in zip(tile, self.terms, self._of_columns, strict=True):
            effects = problem.time_effects.to_edges(own, edges) if problem.time_effects else 0.0
            np.subtract(problem.column(term, edges), effects, out=out)
        if problem.edge_effects:
            tile -= ratio(np.vecdot(tile, weights), weights @ np.ones(tile.shape[2]))[..., None]
        if problem.edge_trends:
            tile -= Trends(weights).fitted(tile * weights)
        return tile

    def _start(self) -> None:
        """Fit the effects alone, then regress from halfway to y, as IRLS usually starts."""
        problem, shift = self.problem, float(np.log(self.y.sum() / self.mean.sum()))
        self.mean *= np.exp(shift)
        lacking = shift - problem.level  # What the means have, and no parameter yet.
        for _ in range(2):
            self._rescale()
        if problem.edge_effects:
            self.by_edge[:, 0] += lacking
        elif problem.time_effects:
            self.by_time += lacking / max(len(problem.time_effects.owners), 1)
        lacking *= not (problem.edge_effects or problem.time_effects)
        weights = (self.y + self.mean) / 2
        scores = np.divide(weights, self.mean, out=np.ones(weights.shape), where=self.mean > 0)
        np.log(scores, out=scores)
        scores += lacking - 1
        scores *= weights
        scores += self.y
        self._drop_dependent(weights)
        move, *step = self._direction(weights, scores, 3e-2)
        move -= lacking
        self._advance(1.0, np.clip(move, -500, 500, out=move), *step)
        self._rescale()

    def _drop_dependent(self, weights: Floats) -> None:
        """Drop the terms that the effects, or they and earlier terms, explain."""
        columns = (np.broadcast_to(self.problem.column(t, ALL), weights.shape) for t in self.terms)
        squares = np.array([np.einsum("et,et,et->", x, x, weights) for x in columns])
        gram, before = self._products(weights, None, 1e-3)[:2]
        order = sorted(range(len(gram)), key=lambda j: self.terms[j].name != "const")
        floor = _ABSORBED * squares
        if not _independent(gram, np.maximum(_DOUBTFUL * before, floor), order).all():
            for _ in range(2):
                gram = self._products(weights, None, 1e-7)[0]
        kept = _independent(gram, np.maximum(_COLLINEAR * np.diag(gram), floor), order)
        self.terms = [term for term, keep in zip(self.terms, kept, strict=True) if keep]
        self.slopes, self._of_columns = self.slopes[kept], self._of_columns[kept]

    def _products(
        self, weights: Floats, scores: Floats | None, tolerance: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Update the columns' time effects for these weights, and return four sums.

        They are X̃′WX̃, its diagonal before the update, X̃′u for the `scores` u, and the time effects
        of u / w.
        """
        problem, (gram, gradient, totals) = self.problem, self._sums(weights, scores)
        before, solved = np.diag(gram).copy(), totals
        if problem.time_effects:
            projection = WarmProjection(
                problem.time_effects,
                weights,
                problem.edge_effects,
                problem.edge_trends,
                self._is_hard,
            )
            own = max(projection.explained(totals[-1:])[0], _ABSORBED * projection.counts.sum())
            solved = projection.refine(totals, tolerance**2 * np.append(before, own))
            self._of_columns += solved[:-1]
            self._is_hard = projection.is_hard
            explained = np.tensordot(solved[:-1], totals, ((1, 2), (1, 2)))
            gram -= (explained[:, :-1] + explained[:, :-1].T) / 2
            gradient -= explained[:, -1]
        return gram, before, gradient, solved[-1].copy()

    def _sums(self, weights: Floats, scores: Floats | None) -> tuple[Floats, Floats, Floats]:
        """Return X̃′WX̃, X̃′u, and each time effect's totals of WX̃ and of u."""
        problem, size = self.problem, len(self.terms)
        gram, gradient = np.zeros((size, size)), np.zeros(size)
        totals = np.zeros((size + 1, *self.by_time.shape))
        for i, edges in enumerate(self._blocks):
            tile, w = self.net_columns(edges, weights), weights[edges]
            weighted = list(tile * w)
            flat = tile.reshape(size, w.size)
            for j, column in enumerate(weighted):
                gram[j, : j + 1] += flat[: j + 1] @ column.ravel()
            if scores is not None:
                u = scores[edges]
                gradient += flat @ u.ravel()
                if problem.edge_effects and self._parts:
                    ones = np.ones(w.shape[1])
                    u = u - w * ratio(u @ ones, w @ ones)[:, None]
                    if problem.edge_trends:
                        u -= w * Trends(w).fitted(u)
                weighted.append(u)
            for j, column in enumerate(weighted if self._parts else ()):
                totals[j] += self._parts[i].totals(column)
        return gram + np.tril(gram, -1).T, gradient, totals

    def _direction(
        self, weights: Floats, scores: Floats, tolerance: float
    ) -> tuple[Floats, Floats, Floats, Floats]:
        """Regress scores / weights: return the fitted values, the slopes and both effects."""
        problem, self.steps = self.problem, self.steps + 1
        gram, _, gradient, by_time = self._products(weights, scores, tolerance)
        scale = ratio(1.0, np.sqrt(np.abs(np.diag(gram))))
        unit = np.nan_to_num(gram * scale * scale[:, None])
        slopes = scale * np.linalg.lstsq(unit, scale * gradient, rcond=1e-15)[0]
        by_time = by_time - np.tensordot(slopes, self._of_columns, 1)
        by_edge, ones = np.zeros(self.by_edge.shape), np.ones(weights.shape[1])
        for edges in self._blocks:  # The fitted values take the place of the scores.
            out, w = scores[edges], weights[edges]
            total, trends = out @ ones, Trends(w) if problem.edge_trends else None
            rise = trends.slopes(out) if trends else 0.0
            out[...] = (
                problem.time_effects.to_edges(by_time, edges) if problem.time_effects else 0.0
            )
            for slope, term in zip(slopes, self.terms, strict=True):
                out += slope * problem.column(term, edges)
            if problem.edge_effects:
                by_edge[edges, 0] = ratio(total - np.vecdot(out, w), w @ ones)
                out += by_edge[edges, :1]
            if trends:
                rise -= trends.slopes(out * w)
                by_edge[edges] += np.hstack([-rise * trends.centres, rise])
                out += rise * trends.times
            out *= self.used[edges]
        return scores, slopes, by_edge, by_time

    def _is_still(self, move: Floats) -> bool:
        """Tell whether a move leaves the positive values alone, and raises no mean that counts.

        A zero whose mean has all but vanished has no weight, so it may move either way.
        """
        positive = self.y > 0
        if np.abs(move[positive]).max() >= _STILL:
            return False
        return bool(move[self.mean > _VANISHED * self.y[positive].min()].max() < _STILL)

    def _improves(self, move: Floats) -> bool:
        """Tell whether a move of the log means lowers the deviance."""
        gain = np.vecdot(self.y, move).sum()
        return bool(np.vdot(self.mean, np.expm1(move, out=move)) <= gain)

    def _advance(
        self, length: float, move: Floats, slopes: Floats, by_edge: Floats, by_time: Floats
    ) -> None:
        if length < 1:
            move *= length
        self.mean *= np.exp(move, out=move)
        self.slopes += length * slopes
        self.by_edge += length * by_edge
        self.by_time += length * by_time

    def _rescale(self) -> None:
        """Multiply the means of each effect in turn by Σy / Σμ, as in proportional fitting."""

        def log_ratio(margin: Floats, total: Floats) -> Floats:
            return np.log(np.divide(margin, total, out=np.ones(total.shape), where=total > 0))

        if self.problem.edge_effects:
            change = log_ratio(self._edge_totals, self.mean @ np.ones(self.mean.shape[1]))
            self.by_edge[:, 0] += change
            self.mean *= np.exp(change)[:, None]
        for side, margin in zip(self.problem.sides, self._margins, strict=True):
            change = log_ratio(margin, side.totals(self.mean)) / max(len(side.owners), 1)
            self.by_time += change
            for owner in side.owners or [ALL]:
                self.mean *= np.exp(change)[owner]


def maximize(problem: Problem) -> tuple[Newton, Bools]:
    """Return the fit, and the rows that it would have used but for separation."""
    candidates = used = problem.informative(problem.exposure > 0)
    while True:
        newton = Newton(problem, used)
        if not (problem.y * used).any() or (separated := newton.run()) is None:
            return newton, candidates & ~used
        used = problem.informative(used & ~separated)


def _independent(gram: Floats, least: Floats, order: Sequence[int]) -> Bools:
    """Mark each column of which the marked ones before it leave a sum of squares over `least`."""
    left, kept = gram.copy(), np.zeros(len(gram), dtype=bool)
    for j in order:
        kept[j] = left[j, j] > max(least[j], 0.0)
        if kept[j]:
            left -= np.outer(left[j], left[j] / left[j, j])
    return kept
