"""Covariances whose clusters hold whole edges: by edge, node or pair, two ways, and dyadic.

All start from each edge's total score, which is a sum over periods. An edge's score for its own
coefficients is zero, so only the pooled ones have meat. Two ways, the meat is that of each way
less that of their overlap (Cameron, Gelbach and Miller), with the factor of the fewer clusters.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.design_matrix import Block, DesignMatrix
from gnaredge._estimation.sandwich import NO_BLOCKS, Sandwich, check_clusters
from gnaredge._estimation.terms import EDGE_EFFECTS, pooled_terms
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.joint import JointList
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import scatter_add
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Bools, Floats, Ints
from gnaredge.errors import InferenceWarning, UnsupportedError


@dataclass(frozen=True, eq=False)
class EdgeScores:
    """Each edge's total score (edges × p), and whether it has a usable observation."""

    network: EdgeList
    totals: Floats
    used: Bools

    @classmethod
    def of(cls, sandwich: Sandwich) -> "EdgeScores":
        scores = sandwich.summed(cls._over)
        if sandwich.edge_scores is None:
            return scores
        return replace(scores, totals=scores.totals + sandwich.edge_scores)

    @classmethod
    def _over(cls, sandwich: Sandwich, design: DesignMatrix) -> "EdgeScores":
        def total(block: Block) -> tuple[Floats, Bools]:
            pooled, _, _, residuals = sandwich.observations(design, block)
            used = np.ones(len(pooled), bool) if block.keep is None else block.keep.any(axis=1)
            return np.einsum("ejt,et->ej", pooled, residuals), np.asarray(used)

        totals, used = map(np.concatenate, zip(*design.map(total), strict=True))
        return cls(design.neighbors.edges, totals, used)

    def __add__(self, later: "EdgeScores") -> "EdgeScores":
        return EdgeScores(self.network, self.totals + later.totals, self.used | later.used)

    @property
    def ends(self) -> tuple[Ints, Ints]:
        """Each source and target. A node's own series has that node at both ends."""
        source, target = self.network.source, self.network.target
        if isinstance(self.network, JointList):
            target = np.concatenate([self.network.graph.target, self.network.nodes])
        return source, target

    def labels(self, name: str) -> Ints:
        """Number each edge's cluster."""
        source, target = self.ends
        if name == "edge":
            return np.arange(len(source))
        if name == "pair":
            return _crossed(np.minimum(source, target), np.maximum(source, target))
        if not self.network.directed:
            raise UnsupportedError(
                f"The edges of an undirected network have no {name} to cluster by. "
                + advise("Use {cov_type}, which allows for both ends.", cov_type="dyadic")
            )
        return source if name == "source" else target

    def meat(self, labels: Ints) -> Floats:
        """Return Σ s s′ over the total scores s of the edges with each label."""
        return _outer(_sums(labels, self.totals))

    def count(self, *labels: Ints) -> int:
        """Count the labels of the edges that are used."""
        return len(np.unique(np.array(labels)[:, self.used]))


def cluster(sandwich: Sandwich, groups: tuple[str, ...]) -> Covariance:
    """Return the covariance clustered one way or two. Only the first of two may be "time"."""
    scores = EdgeScores.of(sandwich)
    ways = {name: scores.labels(name) for name in groups if name != "time"}
    counts = {f"{name}s": scores.count(labels) for name, labels in ways.items()}
    meat = np.sum([scores.meat(labels) for labels in ways.values()], axis=0)
    overlap = np.zeros_like(meat)
    if "time" in groups:
        counts["periods"] = sandwich.n_periods
        by_period, overlap = sandwich.summed(partial(_meat_by_period, ways[groups[1]]))
        meat += by_period
    elif len(ways) == 2:
        overlap = scores.meat(_crossed(*ways.values()))
    for what, count in counts.items():
        check_clusters(count, what)
    fewest, absorbed = min(counts.values()), EDGE_EFFECTS in sandwich.fit.coefficients.terms
    factor = sandwich.cluster_factor(fewest, groups, int(scores.used.sum()) if absorbed else 1)
    return _covariance(sandwich, factor * meat, factor * overlap, fewest - 1)


def dyadic(sandwich: Sandwich) -> Covariance:
    """Return the sandwich whose meat is Σ s r′ over all two edges' scores that share a node.

    Summing node by node counts twice the edges that share both of two nodes. There is no factor.
    """
    scores = EdgeScores.of(sandwich)
    source, target = scores.ends
    n_nodes = scores.count(source, target)
    check_clusters(n_nodes, "nodes")
    two_ends = scores.totals * (source != target)[:, None]
    by_node = _sums(np.concatenate([source, target]), np.vstack([scores.totals, two_ends]))
    twice = _sums(scores.labels("pair"), two_ends)
    return _covariance(sandwich, _outer(by_node), _outer(twice), n_nodes - 1)


def _crossed(first: Ints, second: Ints) -> Ints:
    keys = first.astype(np.int64) * (int(second.max()) + 1) + second
    return np.unique(keys, return_inverse=True)[1]


def _sums(labels: Ints, rows: Floats) -> Floats:
    return np.asarray(scatter_add([labels], int(labels.max()) + 1) @ rows)


def _outer(rows: Floats) -> Floats:
    return rows.T @ rows


def _meat_by_period(labels: Ints, sandwich: Sandwich, design: DesignMatrix) -> Floats:
    """Return the meat by period, and that by cluster and period."""
    if any(term.scope == "edge" for term in sandwich.fit.coefficients.terms):
        raise UnsupportedError(
            "Each edge's alpha lies within one cluster, so it cannot be clustered two ways. "
            + advise("Use {cov_type}, or {alpha}.", cov_type="jackknife", alpha="global")
        )
    size = len(sandwich.root)
    shape = int(labels.max()) + 1, design.shape[1], size
    require_memory(
        8 * int(np.prod(shape)),
        f"The scores of {shape[0]:,} clusters in {shape[1]:,} periods",
        "Cluster one way, or by source or target and time.",
    )

    def add_up(block: Block) -> tuple[Ints, Floats]:
        pooled, _, _, residuals = sandwich.observations(design, block)
        scores = (pooled * residuals[:, None]).transpose(0, 2, 1).reshape(len(pooled), -1)
        present, local = np.unique(labels[block.edges], return_inverse=True)
        return present, _sums(local, scores).reshape(len(present), *shape[1:])

    cells = np.zeros(shape)
    for present, part in design.map(add_up):
        cells[present] += part
    return np.array([_outer(cells.sum(axis=0)), _outer(cells.reshape(shape[0] * shape[1], size))])


def _covariance(sandwich: Sandwich, meat: Floats, overlap: Floats, df: int) -> Covariance:
    """Return the sandwich of `meat` less `overlap`, or of `meat` if a variance would be negative.

    Dropping negative eigenvalues instead would leave such a variance near zero.
    """
    root, loadings = sandwich.root, sandwich.loadings()
    whole, twice = (np.einsum("ij,ij->i", root @ part, root) for part in (meat, overlap))
    negative = np.flatnonzero((twice > 0) & (twice >= whole))
    if not negative.size:
        return Covariance(loadings @ (meat - overlap), loadings, NO_BLOCKS, df)
    terms = pooled_terms(sandwich.fit.coefficients.terms)
    caveat = Caveat(
        f"With {df + 1:,} clusters, this covariance gives a negative variance to "
        f"{first_five((terms[i].name for i in negative), negative.size)}. So the overlap of "
        "the clusters is counted twice, which makes every standard error larger.",
        advise("Compare them with {cov_type}.", cov_type="jackknife"),
        category=InferenceWarning,
    )
    return Covariance(loadings @ meat, loadings, NO_BLOCKS, df, (caveat,))
