"""Stability of a process: quick bounds first, then the spectral radius of its companion matrix."""

from collections import deque
from dataclasses import replace

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import ArpackError, LinearOperator, eigs, eigsh

from gnaredge._dynamics.recursion import Dynamics, Recursion
from gnaredge._estimation.terms import Series, neighborhoods
from gnaredge._operators.neighbors import Neighborhood, Neighbors
from gnaredge._tools.arrays import CACHE_CELLS, reciprocal, slices
from gnaredge._tools.caveats import warn
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Sparse
from gnaredge.errors import EstimationWarning

STABLE_BELOW = 1 - 1e-9  # A unit root may round to just under 1.

_FREQUENCIES = 8_192
_QUICK_SIZE = 150
_QUICK_STEPS = 300
_QUICK_WORK = 1e8  # In multiplications: about a fifth of a second.
_DENSE_SIZE = 600
_KRYLOV_SIZE = 30
_POWERS = (24, 120)
_RESTARTS = 40
_MOST_ENTRIES = 20_000_000
_GRID, _LONG_ORDER_GRID = 501, 65
SHORT_ORDER = 24  # Up to here, companion matrices are quicker.
_MOST_STEPS = 100
_TIE = 1e-12


def stability_bound(dynamics: Dynamics) -> float:
    """Return Σ|α| + Σ|β| at its largest over the edges. Under 1, it proves stability."""
    gains = {
        hood: _row_norms(dynamics, hood) for hood in neighborhoods(dynamics.coefficients.terms)
    }
    total = np.zeros((1, 1))
    for term, column in dynamics.lagged + dynamics.same_period:
        gain = gains[term.series] if isinstance(term.series, Neighborhood) else 1.0
        total = total + np.abs(column) * gain
    return float(total.max())


def proven_stability(dynamics: Dynamics) -> bool | None:
    """Return whether the process is stable, if a bound on its radius settles that."""
    if stability_bound(dynamics) < STABLE_BELOW:
        return True
    if dynamics.same_period or any(len(column) > 1 for _, column in dynamics.lagged):
        return None
    tables = lag_polynomials(dynamics)
    if _is_dominant(dynamics, tables):
        return True
    if _keeps_constants(dynamics, tables):
        # A path on which all edges move together follows the sum of the coefficients.
        together = np.sum(list(tables.values()), axis=0)
        if largest_root(together) >= STABLE_BELOW:
            return False
    return None


def quick_radius(dynamics: Dynamics) -> tuple[float, float] | None:
    """Return the spectral radius and a margin for its error, or None if that would be slow."""
    if dynamics.n_edges * dynamics.order <= _QUICK_SIZE:
        return spectral_radius(dynamics), 0.0
    steps = max(_QUICK_STEPS, 10 * dynamics.order)
    if steps * _step_cost(dynamics) > _QUICK_WORK:
        return None
    return growth_rate(dynamics, steps)[0], 0.01


def _row_norms(dynamics: Dynamics, hood: Series) -> Floats:
    """Return a bound on each row's absolute weights, which only a given matrix can lift above 1."""
    weights = dynamics.neighbors.weights
    if weights is None or weights.kind != "matrix" or not isinstance(hood, Neighborhood):
        return np.ones((1, 1))
    return np.asarray(abs(dynamics.neighbors.matrix(hood)).sum(axis=1)).reshape(-1, 1)


def _is_dominant(dynamics: Dynamics, tables: dict[Series, Floats]) -> bool:
    """Tell whether the own lags are stable and outweigh the neighbours at every frequency.

    No eigenvalue can then cross the unit circle as β grows from zero (Gershgorin's theorem).
    """
    own = tables[None][0]
    others = [
        table[0] * _row_norms(dynamics, hood).max()
        for hood, table in tables.items()
        if hood is not None
    ]
    margin = np.abs(np.fft.rfft(np.append(1.0, -own), _FREQUENCIES))
    for polynomial in others:
        margin -= np.abs(np.fft.rfft(polynomial, _FREQUENCIES))
    # The most that the margin can fall between two frequencies of the grid.
    slack = np.abs([own, *others]).sum(axis=0) @ np.arange(1, len(own) + 1) * np.pi / _FREQUENCIES
    return bool(margin.min() > slack and largest_root(own[None]) < STABLE_BELOW)


def _keeps_constants(dynamics: Dynamics, tables: dict[Series, Floats]) -> bool:
    """Tell whether some set of edges, all at 1, has a neighbour mean of 1 in every operator."""
    neighbors = dynamics.neighbors
    hoods = [hood for hood in tables if isinstance(hood, Neighborhood)]
    if neighbors.weights is not None:
        return not hoods
    if len(hoods) == 1 and hoods[0].role is None:
        return bool(neighbors.sizes(hoods[0]).any())
    return all(neighbors.sizes(hood).all() for hood in hoods)


def _step_cost(dynamics: Dynamics) -> float:
    """Estimate the multiplications in one step of the recursion."""
    neighbors, n_edges = dynamics.neighbors, dynamics.n_edges
    work = float(n_edges * len(dynamics.lagged))
    for hood in neighborhoods(dynamics.coefficients.terms):
        if neighbors.pairwise:
            work += float(neighbors.sizes(hood).sum())
        work += 8 * n_edges * (1 if hood.stage == 1 else min(neighbors.edges.n_nodes / 40, 200) + 1)
    return work


class _CyclicPart(Neighbors):
    """Neighbour matrices cut down to their strongly connected components.

    Entries on no cycle change no eigenvalue, but long chains of them lead solvers to false ones.
    """

    def __init__(self, whole: Neighbors, matrices: dict[Series, Sparse]) -> None:
        super().__init__(whole.edges, whole.weights, whole.groups)
        self._matrices = matrices

    @classmethod
    def of(cls, whole: Neighbors, hoods: list[Neighborhood]) -> "_CyclicPart | None":
        """Return None if every entry lies on a cycle, or if there are too many to list."""
        one_way = whole.weights is not None and whole.weights.kind in ("matrix", "leadlag")
        if not hoods or not (one_way or all(hood.role for hood in hoods)):
            return None
        if sum(int(whole.sizes(hood).sum()) for hood in hoods) > _MOST_ENTRIES:
            return None
        matrices: dict[Series, Sparse] = {hood: whole.matrix(hood) for hood in hoods}
        count, labels = connected_components(sum(map(abs, matrices.values())), connection="strong")
        if count == 1:
            return None
        for matrix in matrices.values():
            matrix.data *= labels.repeat(np.diff(matrix.indptr)) == labels[matrix.indices]
            matrix.eliminate_zeros()
        return cls(whole, matrices)

    def has_entries(self, hood: Series) -> bool:
        return hood in self._matrices and self._matrices[hood].nnz > 0

    def mean(
        self, hood: Neighborhood, x: Floats, has_missing: bool = False, sizes: Floats | None = None
    ) -> Floats:
        return self._matrices[hood] @ x if self.has_entries(hood) else np.zeros(x.shape)


def lag_polynomials(dynamics: Dynamics) -> dict[Series, Floats]:
    """Return each series' coefficients by lag, as (edges or 1, lags). The own series is first."""
    tables: dict[Series, Floats] = {None: np.zeros((1, dynamics.order))}
    for term, column in dynamics.lagged:
        table = tables.get(term.series, np.zeros((1, dynamics.order)))
        if len(column) > len(table):
            table = table.repeat(len(column), axis=0)
        table[:, term.lag - 1] += column[:, 0]
        tables[term.series] = table
    return {key: table for key, table in tables.items() if key is None or table.any()}


def lag_matrices(dynamics: Dynamics) -> Floats:
    """Return the matrices of the equivalent VAR, as (lags, edges, edges)."""
    n_edges, order = dynamics.n_edges, max(dynamics.order, 1)
    matrices = np.empty((order, n_edges, n_edges))

    def record(predicted: Floats, lag: int) -> Floats:
        # The identity is followed by zeros, so each prediction is one lag's matrix.
        if lag:
            matrices[lag - 1] = dynamics.add_lag_zero(predicted)
        return np.zeros((n_edges, 1)) if lag else np.eye(n_edges)

    deque(Recursion(dynamics).run(range(order + 1), record), maxlen=0)
    return matrices


def spectral_radius(dynamics: Dynamics) -> float:
    """Return the largest modulus among the eigenvalues of the companion operator."""
    if not dynamics.order:
        return 0.0
    tables = lag_polynomials(dynamics)
    own = tables.pop(None)
    cyclic = _CyclicPart.of(dynamics.neighbors, [h for h in tables if isinstance(h, Neighborhood)])
    if cyclic is not None:
        dynamics = replace(dynamics, neighbors=cyclic)
        tables = {hood: table for hood, table in tables.items() if cyclic.has_entries(hood)}
    if not tables:
        return largest_root(np.unique(own, axis=0))
    (hood, shared), *others = tables.items()
    alone = not (others or dynamics.same_period)
    if alone and len(own) == len(shared) == 1 and isinstance(hood, Neighborhood):
        # With one operator W, each of its eigenvalues μ has its own autoregression, α + μ β.
        radius = _radius_of_one_operator(dynamics.neighbors, hood, own, shared)
        if radius is not None:
            return radius
    size = dynamics.n_edges * dynamics.order
    if size > _DENSE_SIZE:
        return _radius_by_arnoldi(dynamics)
    companion = np.eye(size, k=-dynamics.n_edges)
    companion[: dynamics.n_edges] = np.hstack(list(lag_matrices(dynamics)))
    return float(np.abs(np.linalg.eigvals(companion)).max())


def growth_rate(dynamics: Dynamics, steps: int) -> tuple[float, Floats]:
    """Estimate the radius from the second half of a path without innovations; return its end."""
    state, logs = _start_vector(dynamics.n_edges * dynamics.order), []
    stride = max(dynamics.order, 10)
    for _ in range(max(steps // stride, 2)):
        with np.errstate(over="ignore", invalid="ignore"):
            state = _advance(dynamics, state, stride)
            norm = float(np.linalg.norm(state))
        if not 0 < norm < np.inf:
            return (0.0 if norm == 0 else np.inf), state
        state /= norm
        logs.append(np.log(norm) / stride)
    return float(np.exp(np.mean(logs[len(logs) // 2 :]))), state


def _radius_of_one_operator(
    neighbors: Neighbors, hood: Neighborhood, own: Floats, shared: Floats
) -> float | None:
    """Return the largest root of `own` + μ `shared` over the operator's eigenvalues μ, or None."""

    def radius(eigenvalues: np.ndarray) -> float:
        return largest_root(own + eigenvalues[:, None] * shared)

    n_edges = len(neighbors.edges)
    if neighbors.weights is not None or hood.role is not None:
        if n_edges > _DENSE_SIZE:
            return None
        return radius(np.linalg.eigvals(neighbors.mean(hood, np.eye(n_edges))))
    # A plain mean over a symmetric relation has real eigenvalues from −1 to 1, and 1 is one of
    # them. That settles it if the radius peaks at an end of their range.
    counts = neighbors.sizes(hood)
    if not counts.any():
        return radius(np.zeros(1))
    # Stage 1 is a Gram matrix of incidences less at most 3 I, which bounds its eigenvalues below.
    floor = max(-3 / counts[counts > 0].min(), -1.0) if hood.stage == 1 else -1.0
    grid = np.linspace(0, 1, _GRID if own.shape[1] <= SHORT_ORDER else _LONG_ORDER_GRID)
    at_one = radius(np.ones(1))
    if at_one >= radius(floor + (1 - floor) * grid) * (1 - 1e-12):
        return at_one
    root = np.sqrt(counts)[:, None]
    if n_edges <= _DENSE_SIZE:
        symmetric = root * neighbors.mean(hood, np.diag(reciprocal(root[:, 0])))
        return radius(np.linalg.eigvalsh(symmetric))
    least = _least_eigenvalue(neighbors, hood, root)
    if least is None:
        return None
    # The eigenvalues crowd toward the least, so the grid does too.
    ends = radius(np.array([least, 1.0]))
    return ends if ends >= radius(least + (1 - least) * grid**2) * (1 - 1e-12) else None


def _least_eigenvalue(neighbors: Neighbors, hood: Neighborhood, root: Floats) -> float | None:
    n_edges, inverse = len(root), reciprocal(root)
    _require_room(n_edges)

    # Shifted, because ARPACK's tolerance is relative and this eigenvalue may be near 0.
    def symmetric(x: Floats) -> Floats:
        column = x.reshape(-1, 1)
        return root * neighbors.mean(hood, inverse * column) + 2 * column

    operator = LinearOperator((n_edges, n_edges), symmetric, dtype=np.float64)
    options = {
        "v0": _start_vector(n_edges),
        "ncv": _KRYLOV_SIZE,
        "maxiter": 10 * _RESTARTS,
        "tol": 1e-10,
    }
    try:
        return float(eigsh(operator, 1, which="SA", return_eigenvectors=False, **options)[0]) - 2
    except ArpackError:
        return None


def _radius_by_arnoldi(dynamics: Dynamics) -> float:
    """Run ARPACK on a power of the operator, which pulls apart eigenvalues of similar modulus."""
    size = dynamics.n_edges * dynamics.order
    _require_room(size)
    rate, state = growth_rate(dynamics, 300)
    if not 0 < rate < np.inf:
        return rate
    options = {"v0": state, "ncv": _KRYLOV_SIZE, "maxiter": _RESTARTS, "tol": 1e-8}
    for power in _POWERS:
        # The power stays small enough for the path to stay within floating point.
        steps = max(int(min(power + dynamics.order, 200 / (abs(np.log(rate)) + 1e-9))), 1)
        operator = LinearOperator(
            (size, size),
            lambda x, steps=steps: _advance(dynamics, x, steps) / rate**steps,
            dtype=np.float64,
        )
        try:
            values = eigs(operator, 2, return_eigenvectors=False, **options)
        except ArpackError:
            continue
        return rate * float(np.abs(values).max() ** (1 / steps))
    warn(
        "The largest eigenvalues lie too close together to be told apart, so the spectral radius "
        "is estimated from the growth of a long path. Trust three digits of it.",
        EstimationWarning,
    )
    return growth_rate(dynamics, 20_000)[0]


def _advance(dynamics: Dynamics, state: Floats, steps: int) -> Floats:
    recursion = Recursion(dynamics, state.reshape(dynamics.n_edges, -1))
    deque(recursion.run([None] * steps), maxlen=0)
    return recursion.history().ravel()


def _start_vector(size: int) -> Floats:
    """Return a vector with a part along every eigenvector, the same on every call."""
    return np.random.default_rng(0).standard_normal(size) / float(np.sqrt(size))


def _require_room(size: int) -> None:
    require_memory(
        8 * size * (_KRYLOV_SIZE + 6),
        f"The spectral radius of an operator with {size:,} rows",
        "Use stability_bound, which is sufficient for stability.",
    )


def largest_root(polynomials: np.ndarray) -> float:
    """Return the largest modulus among the roots of z^p − c₁ z^(p−1) − … − c_p, over rows c.

    Companion matrices cost p³ for each polynomial. For long lags, Aberth's iteration solves one at
    p² a step, and the Schur-Cohn test rules out the others at p² each.
    """
    if polynomials.shape[1] <= SHORT_ORDER:
        return float(_by_companion(polynomials).max())
    radius = 0.0
    while len(polynomials):
        # Large coefficients make large roots, so that row is likely to rule out all the others.
        row = int(np.abs(polynomials).sum(axis=1).argmax())
        radius = max(radius, _by_aberth(polynomials[row]))
        polynomials = np.delete(polynomials, row, axis=0)
        if radius == 0 or not len(polynomials):
            break
        polynomials = polynomials[~_all_inside(polynomials, radius * (1 + _TIE))]
    return radius


def _by_companion(polynomials: np.ndarray) -> Floats:
    count, order = polynomials.shape
    radii = np.empty(count)
    for rows in slices(count, CACHE_CELLS // order**2):
        companion = np.zeros((rows.stop - rows.start, order, order), dtype=polynomials.dtype)
        companion[:, 0], companion[:, 1:, :-1] = polynomials[rows], np.eye(order - 1)
        radii[rows] = np.abs(np.linalg.eigvals(companion)).max(axis=1)
    return radii


def _by_aberth(polynomial: np.ndarray) -> float:
    """Find all roots at once by Aberth's method, starting on a circle of their mean modulus."""
    lags = np.flatnonzero(polynomial) + 1
    if not len(lags):
        return 0.0
    order = int(lags[-1])
    powers, weights = np.append(order, order - lags), np.append(1.0, -polynomial[lags - 1])
    angles = 2 * np.pi * (np.arange(order) + 0.3) / order
    roots, moving = abs(weights[-1]) ** (1 / order) * np.exp(1j * angles), np.arange(order)
    for _ in range(_MOST_STEPS):
        z = roots[moving]
        with np.errstate(all="ignore"):
            logs = np.log(z)[:, None] * powers
            terms = np.exp(logs - logs.real.max(axis=1, keepdims=True))
            newton = z * (terms @ weights) / (terms @ (powers * weights))
            gaps = z[:, None] - roots
            gaps[np.arange(len(z)), moving] = np.inf
            step = newton / (1 - newton * (1 / gaps).sum(axis=1))
        roots[moving] -= step
        moving = moving[~(np.abs(step) <= 1e-13 * np.abs(z))]
        if not len(moving):
            return float(np.abs(roots).max())
    # Repeated roots converge slowly.
    return float(_by_companion(polynomial[None, :order])[0])


def _all_inside(polynomials: np.ndarray, radius: float) -> Bools:
    """Mark the rows whose roots all lie within `radius`: their partial autocorrelations are < 1."""
    inside = np.ones(len(polynomials), dtype=bool)
    with np.errstate(all="ignore"):
        rest = polynomials.T * (radius ** -np.arange(1.0, polynomials.shape[1] + 1))[:, None]
        while len(rest):
            last, rest = rest[-1], rest[:-1]
            inside &= np.abs(last) < 1
            rest = (rest + last * rest[::-1].conj()) / (1 - np.abs(last) ** 2)
    return inside
