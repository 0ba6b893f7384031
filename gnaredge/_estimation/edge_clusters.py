"""Covariances clustered by edge, node, pair or a column of labels, two ways, and dyadic.

All start from each edge's total score, which is a sum over periods. An edge's score for its own
coefficients is zero, so only the pooled ones have meat. Two ways, the meat is that of each way
less that of their overlap (Cameron, Gelbach and Miller), with the factor of the fewer clusters.
Where a column's labels change over time, each observation takes the place of an edge.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product

import numpy as np

from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.design_matrix import Block, DesignMatrix
from gnaredge._estimation.effective_clusters import leverage_sums
from gnaredge._estimation.sandwich import NO_BLOCKS, Sandwich, check_clusters
from gnaredge._estimation.terms import n_absorbed, pooled_terms
from gnaredge._operators.edgelist import EdgeList
from gnaredge._operators.joint import JointList
from gnaredge._tools.advice import advise
from gnaredge._tools.arrays import scatter_add
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.checks import first_five
from gnaredge._tools.limits import require_memory
from gnaredge._tools.types import Floats, Ints
from gnaredge.errors import DataError, InferenceWarning, UnsupportedError

_NO_LEVERAGE = 1e-22  # A share of all the edges' leverage that is rounding.


@dataclass(frozen=True, eq=False)
class EdgeScores:
    """Each edge's total score and its leverages (edges × p), and its number of observations.

    With more than one of `n_periods`, there is a row for each edge in each period instead.
    """

    network: EdgeList
    totals: Floats
    leverages: Floats
    counts: Ints
    n_periods: int = 1

    @classmethod
    def of(cls, sandwich: Sandwich, by_period: bool = False) -> "EdgeScores":
        scores = sandwich.summed(partial(cls._over, by_period))
        if sandwich.edge_scores is None:
            return scores
        return replace(scores, totals=scores.totals + sandwich.edge_scores)

    @classmethod
    def _over(cls, by_period: bool, sandwich: Sandwich, design: DesignMatrix) -> "EdgeScores":
        def total(block: Block) -> tuple[Floats, Floats, Ints]:
            scores, weights, keep = sandwich.scored(design, block)
            counts = np.ones(block.shape, np.intp) if keep is None else keep.astype(np.intp)
            if by_period:
                return (
                    np.concatenate(scores, 1).T,
                    np.concatenate(weights, 1).T ** 2,
                    counts.ravel(),
                )
            return np.einsum("ejt->ej", scores), np.vecdot(weights, weights), counts.sum(axis=1)

        n_periods = design.shape[1] if by_period else 1
        require_memory(
            32 * len(design.series) * n_periods * len(sandwich.root),
            "The scores of the clusters' members",
            "Use fewer terms, or clusters that hold whole edges.",
        )
        totals, leverages, counts = map(np.concatenate, zip(*design.map(total), strict=True))
        return cls(design.neighbors.edges, totals, leverages, counts, n_periods)

    def __add__(self, later: "EdgeScores") -> "EdgeScores":
        sums = self.totals + later.totals, self.leverages + later.leverages
        return EdgeScores(self.network, *sums, self.counts + later.counts)

    def without_singletons(self, sandwich: Sandwich) -> "EdgeScores":
        """Count no observation on an edge that its own effects, or its nodes', fit exactly."""
        counts = self.counts.reshape(-1, self.n_periods)
        informs = counts.sum(axis=1) > n_absorbed(sandwich.fit.coefficients.terms)
        if {*sandwich.n_effects} - {"time"}:
            shares = self.leverages > _NO_LEVERAGE * self.leverages.sum(axis=0)
            informs &= shares.reshape(len(counts), -1).any(axis=1)
        return replace(self, counts=np.ravel(counts * informs[:, None]))

    @property
    def ends(self) -> tuple[Ints, Ints]:
        """Each source and target. A node's own series has that node at both ends."""
        source, target = self.network.source, self.network.target
        if isinstance(self.network, JointList):
            target = np.concatenate([self.network.graph.target, self.network.nodes])
        return source, target

    def labels(self, name: str) -> Ints:
        """Number each row's cluster."""
        if name == "time":
            return np.tile(np.arange(self.n_periods), len(self.network))
        return np.repeat(self._edge_labels(name), self.n_periods)

    def _edge_labels(self, name: str) -> Ints:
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

    def numbered(self, name: str, column: Floats) -> Ints:
        """Number each row's cluster by a column of labels, which broadcasts to edges × periods."""
        labels = np.broadcast_to(column, (len(self.network), self.n_periods)).ravel()
        if lacking := self.counts[np.isnan(labels)].sum():
            raise DataError(
                f"The column {name!r} is missing for {lacking:,} observations of the fit, so they "
                "have no cluster. Fill it, or drop those rows."
            )
        return np.unique(labels, return_inverse=True)[1]

    def meat(self, labels: Ints) -> Floats:
        """Return Σ s s′ over the total scores s of the rows with each label."""
        return _outer(_sums(labels, self.totals))

    def count(self, *labels: Ints) -> int:
        """Count the labels of the rows that are used."""
        return int(np.count_nonzero(np.bincount(np.array(labels)[:, self.counts > 0].ravel())))

    def is_nested(self, effect: str, clusters: Ints) -> bool:
        """Tell whether each effect of this kind lies within one cluster."""
        labels = self.labels("time" if effect == "node" else effect)
        if effect in ("source", "target"):
            labels = _crossed(labels, self.labels("time"))
        return self.count(_crossed(labels, clusters)) == self.count(labels)


def cluster(
    sandwich: Sandwich, groups: tuple[str, ...], columns: Mapping[str, Floats]
) -> Covariance:
    """Return the covariance clustered one way or two. `columns` holds any columns' labels."""
    splits_edges = any(column.shape[1] > 1 for column in columns.values())
    terms = sandwich.fit.coefficients.terms
    if splits_edges and any(term.scope in ("edge", "shrunk") for term in terms):
        raise UnsupportedError(
            "With an alpha for each edge, a column's clusters must hold whole edges. "
            + advise("Use {cov_type}, or {alpha}.", cov_type="jackknife", alpha="global")
        )
    every = EdgeScores.of(sandwich, splits_edges)
    scores = every.without_singletons(sandwich)
    ways = {
        name: scores.numbered(name, columns[name]) if name in columns else scores.labels(name)
        for name in groups
        if name != "time" or splits_edges
    }
    counts = {name: scores.count(labels) for name, labels in ways.items()}
    sums = {name: leverage_sums(_sums(labels, scores.leverages)) for name, labels in ways.items()}
    meat = np.sum([scores.meat(labels) for labels in ways.values()], axis=0)
    overlap = np.zeros_like(meat)
    if len(ways) < len(groups):
        periods = sandwich.summed(partial(_meat_by_period, ways[groups[1]]))
        by_period, overlap, sums["time"] = np.split(periods, [len(meat), 2 * len(meat)])
        counts["time"], meat = sandwich.n_periods, meat + by_period
    elif len(ways) == 2:
        overlap = scores.meat(_crossed(*ways.values()))
    caveats: tuple[Caveat, ...] = ()
    for name in groups:
        what = f"clusters by {name}" if name in columns else name.replace("time", "period") + "s"
        check_clusters(counts[name], what)
        caveats += sandwich.few_clusters(sums[name], counts[name], what)

    nested = [name for name in groups if name not in columns]
    whole_edges = {*nested} - {"time"} or any(scores.is_nested("edge", ways[k]) for k in columns)
    nested += [e for e, k in product(sandwich.n_effects, columns) if scores.is_nested(e, ways[k])]
    of_edges = scores.count(scores.labels("edge")) * n_absorbed(terms) if whole_edges else 0
    singletons, fewest = int(every.counts.sum() - scores.counts.sum()), min(counts.values())
    factor = sandwich.cluster_factor(fewest, nested, max(of_edges, 1), singletons)
    covariance = _covariance(sandwich, factor * meat, factor * overlap, fewest - 1, caveats)
    return replace(covariance, clusters=tuple(map(counts.__getitem__, groups)))


def dyadic(sandwich: Sandwich) -> Covariance:
    """Return the sandwich whose meat is Σ s r′ over all two edges' scores that share a node.

    Summing node by node counts twice the edges that share both of two nodes. There is no factor.
    """
    scores = EdgeScores.of(sandwich).without_singletons(sandwich)
    source, target = scores.ends
    n_nodes = scores.count(source, target)
    check_clusters(n_nodes, "nodes")
    ends, two_ends = np.concatenate([source, target]), (source != target)[:, None]
    by_node, leverages = (
        _sums(ends, np.vstack([rows, rows * two_ends]))
        for rows in (scores.totals, scores.leverages)
    )
    twice = _sums(scores.labels("pair"), scores.totals * two_ends)
    caveats = sandwich.few_clusters(leverage_sums(leverages), n_nodes, "nodes")
    return _covariance(sandwich, _outer(by_node), _outer(twice), n_nodes - 1, caveats)


def _crossed(first: Ints, second: Ints) -> Ints:
    keys = first.astype(np.int64) * (int(second.max()) + 1) + second
    return np.unique(keys, return_inverse=True)[1]


def _sums(labels: Ints, rows: Floats) -> Floats:
    return np.asarray(scatter_add([labels], int(labels.max()) + 1) @ rows)


def _outer(rows: Floats) -> Floats:
    return rows.T @ rows


def _meat_by_period(labels: Ints, sandwich: Sandwich, design: DesignMatrix) -> Floats:
    """Return the meat by period, that by cluster and period, and the periods' leverage sums."""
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

    def add_up(block: Block) -> tuple[Ints, Floats, Floats]:
        scores, weights, _ = sandwich.scored(design, block)
        present, local = np.unique(labels[block.edges], return_inverse=True)
        sums = _sums(local, scores.transpose(0, 2, 1).reshape(len(scores), -1))
        squares = np.einsum("ejt,ejt->tj", weights, weights)
        return present, sums.reshape(len(present), *shape[1:]), squares

    cells, leverages = np.zeros(shape), np.zeros(shape[1:])
    for present, part, squares in design.map(add_up):
        cells[present] += part
        leverages += squares
    meats = _outer(cells.sum(axis=0)), _outer(cells.reshape(shape[0] * shape[1], size))
    return np.vstack([*meats, leverage_sums(leverages)])


def _covariance(
    sandwich: Sandwich, meat: Floats, overlap: Floats, df: int, caveats: tuple[Caveat, ...]
) -> Covariance:
    """Return the sandwich of `meat` less `overlap`, or of `meat` if a variance would be negative.

    Dropping negative eigenvalues instead would leave such a variance near zero.
    """
    root, loadings = sandwich.root, sandwich.loadings()
    whole, twice = (np.einsum("ij,ij->i", root @ part, root) for part in (meat, overlap))
    negative = np.flatnonzero((twice > 0) & (twice >= whole))
    if not negative.size:
        return Covariance(loadings @ (meat - overlap), loadings, NO_BLOCKS, df, caveats)
    terms = pooled_terms(sandwich.fit.coefficients.terms)
    caveat = Caveat(
        f"With {df + 1:,} clusters, this covariance gives a negative variance to "
        f"{first_five((terms[i].name for i in negative), negative.size)}. So the overlap of "
        "the clusters is counted twice, which makes every standard error larger.",
        advise("Compare them with {cov_type}.", cov_type="jackknife"),
        category=InferenceWarning,
    )
    return Covariance(loadings @ meat, loadings, NO_BLOCKS, df, (*caveats, caveat))
