"""The weights of the shared shocks, by non-negative least squares on products of past errors.

The regression has a row for every pair of edges, other than an edge and its reverse. Its normal
equations are sums of small Gram matrices at the nodes, so no pair is listed and nothing is drawn.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from gnaredge._operators.edgelist import EdgeList
from gnaredge._tools.arrays import ratio
from gnaredge._tools.types import Bools, Floats, Ints

KINDS = ("common", "source", "target", "node", "net")
# How a node's shock of each kind but the first moves the edges that leave it and that enter it.
AT_ENDS = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0], [1.0, -1.0]])
# The covariance that each kind gives to two edges that are apart, that share their source, that
# share their target, and of which one ends where the other begins.
_COVARIANCES = np.array([[1, 1, 1, 1], *([0, a * a, b * b, a * b] for a, b in AT_ENDS)])
_LEARNT_KINDS = np.array([True, True, True, True, False])


@dataclass(frozen=True, eq=False)
class PairMoments:
    """Normal equations for each relation of two edges: `gram` is 4 × 3 × 3, and `right` 4 × 3.

    The regressors are 1, the product of the two loadings, and the sample covariance.
    """

    gram: Floats
    right: Floats
    directed: bool

    @classmethod
    def of(
        cls, columns: Floats, weights: Floats, network: EdgeList, reverse: Ints
    ) -> "PairMoments":
        """`columns` holds each edge's share of observed periods, that times its loading, and then
        its errors times the roots of the periods' `weights`.
        """
        linked, paired = network.source != network.target, reverse != np.arange(len(network))

        def among(first: Floats, second: Floats) -> Floats:
            products = first * second
            return products.T @ products

        selves, backs = among(columns, columns), among(columns[paired], columns[reverse[paired]])
        linked_selves = selves - among(columns[~linked], columns[~linked])
        out, into, cross = _at_nodes(columns[linked], network, linked)
        near = np.array([out - linked_selves, into - linked_selves, 2 * (cross - backs)])
        whole = (columns.T @ columns) ** 2
        sums = np.array([whole - selves - backs - near.sum(axis=0), *near])
        if not network.directed:  # Only whether two edges meet has a meaning.
            sums[1:] = near.sum(axis=0)
        # Each relation weighs the same, unless it has hardly any pairs.
        counts = sums[:, 0, 0]
        sums *= ratio(1.0 * (counts > 1e-9 * whole[0, 0]), counts + 10)[:, None, None]
        merge = np.eye(3)[np.minimum(np.arange(columns.shape[1]), 2)]
        gram = merge.T @ sums @ merge
        right = gram[:, :, 2].copy()
        # The sample covariance is judged only on the periods that it has not seen.
        right[:, 2] -= np.trace(sums[:, 2:, 2:], axis1=1, axis2=2)
        right[:, 2] /= max(1 - weights @ weights, 1e-9)
        return cls(gram, right, network.directed)

    def solve(self, learnt: bool) -> Floats:
        """Return the weight of each of `KINDS`, as 3 × kinds: plain, times loadings, and learnt."""
        kinds = np.array([self.directed or kind in ("common", "node") for kind in KINDS])
        used = np.array([kinds, kinds, kinds & _LEARNT_KINDS & learnt]).ravel()
        gram = np.einsum("ra,rfg,rb->fagb", _COVARIANCES.T, self.gram, _COVARIANCES.T)
        gram = gram.reshape(len(used), -1)[np.ix_(used, used)]
        right = (self.right.T @ _COVARIANCES.T).ravel()[used]
        weights = np.zeros(len(used))
        if gram.any():
            # The ridge shares a weight evenly among kinds that the graph cannot tell apart.
            gram += np.diag(1e-4 * gram.diagonal() + 1e-9 * gram.max())
            root = np.linalg.cholesky(gram)
            weights[used] = nnls(root.T, np.linalg.solve(root, right), maxiter=1_000)[0]
        return weights.reshape(3, -1)


def _at_nodes(columns: Floats, network: EdgeList, linked: Bools) -> Floats:
    """Sum A∘A, B∘B and A∘B over nodes, for the Gram matrices of their edges out (A) and in (B)."""
    sides = []
    for end in network.source[linked], network.target[linked]:
        stops = np.bincount(end, minlength=network.n_nodes).cumsum()
        sides.append(np.split(columns[np.argsort(end, kind="stable")], stops[:-1]))
    sums = np.zeros((3, columns.shape[1], columns.shape[1]))
    for leaving, entering in zip(*sides, strict=True):
        out, into = leaving.T @ leaving, entering.T @ entering
        sums[0] += out * out
        sums[1] += into * into
        sums[2] += out * into
    return sums
