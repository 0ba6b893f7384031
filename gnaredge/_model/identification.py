"""How much of each regressor is left, once the effects and the edge's own terms are taken out.

Effects at the nodes absorb each node's sum, of which a neighbours' mean is made. What remains is
the edge itself, which the mean leaves out, divided by the number of neighbours. So a neighbour term
is measured against its variation under period effects alone, and a covariate against its variance.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from gnaredge._estimation.cross_products import total_products
from gnaredge._estimation.design_matrix import DesignMatrix
from gnaredge._estimation.exog_column import Covariate
from gnaredge._estimation.partial_out import partial_out
from gnaredge._estimation.terms import Term, n_absorbed
from gnaredge._estimation.time_effects import BY_PERIOD
from gnaredge._model.exog import shifted
from gnaredge._model.formula.design_info import Column
from gnaredge._model.model_data import ModelData
from gnaredge._operators.neighbors import Neighborhood
from gnaredge._tools.advice import advise, python
from gnaredge._tools.arrays import ALL, ratio
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Bools, Floats
from gnaredge.errors import InferenceWarning

# The least shares of a sum of squares that must be left. Unequal degrees may supply most of a
# mean's, but not all.
_OF_COVARIATE, _OF_NEIGHBORS, _OF_DEGREES = 1e-6, 5e-3, 1e-4
_REVERSE = Neighborhood(1, "reverse")


def _design(data: ModelData, terms: tuple[Term, ...], used: Bools | None) -> DesignMatrix:
    """Return the design of some terms, with weights that hold it to the rows of the fit."""
    design = data.design()
    used = design.usable() if used is None else used
    if not used.all():
        design = design.weighted(
            np.where(used, 1.0 if design.weights is None else design.weights, 0.0)
        )
    return replace(design, terms=terms)


def _net_products(design: DesignMatrix, terms: Sequence[Term]) -> Floats:
    """Return X′X of these terms, net of the design's effects."""
    absorbed = (term for term in design.terms if term.scope == "absorbed")
    design = replace(design, terms=(*terms, *absorbed))
    if n_absorbed(design.terms):
        return np.asarray(partial_out(design.absorbed(), None, str)[1].gram[0, :-1, :-1])
    return np.asarray(total_products(design).gram.sum(axis=0)[:-1, :-1])


def covariate_caveats(
    data: ModelData, kept: tuple[Term, ...], used: Bools | None = None
) -> Iterator[Caveat]:
    """Doubt the covariates of which the effects leave what may be only rounding."""
    if data.in_memory is None or not (data.spec.edge_effects or data.spec.time_effects):
        return
    design = _design(data, kept, used)
    covariates = {t: design.covariates[t.name] for t in design.terms if t.name in design.covariates}
    terms = [t for t, each in covariates.items() if len(each.values) > 1 and t.group is None]
    if not terms:
        return
    weights = np.ones(design.shape) if design.weights is None else design.weights
    squares = np.empty(len(terms))
    for j, term in enumerate(terms):
        values = np.nan_to_num(covariates[term].window(design.start).rows(ALL))
        squares[j] = (weights * (values - (weights * values).sum() / weights.sum()) ** 2).sum()
    shares = ratio(np.diag(_net_products(design, terms)), squares)
    if names := [t.name for t, share in zip(terms, shares, strict=True) if share < _OF_COVARIATE]:
        doubt = (
            "These terms are hardly identified, as the effects leave under a millionth of their "
            f"variance, which may be only their rounding: {first_five(names, len(names))}."
        )
        yield Caveat(doubt, "Remove them.", tuple(names), InferenceWarning, voids_tests=True)


def neighbor_caveats(
    data: ModelData, kept: tuple[Term, ...], used: Bools | None = None
) -> Iterator[Caveat]:
    """Doubt each mean of the neighbours that, under time effects, stands for the edge's own."""
    if data.in_memory is None or not data.spec.time_effects:
        return
    design, by_node = _design(data, kept, used), isinstance(data.spec.time_effects, str)
    for names, term, hood, own, reverse in _means(data, design):
        divided = own / np.maximum(data.neighbors.sizes(hood), 1)[:, None]
        columns = [own, *([] if reverse is None else [reverse]), divided]
        added = {f"(own {i})": Covariate(column) for i, column in enumerate(columns)}
        wider = replace(design, covariates={**design.covariates, **added})
        terms = [term, *(Term(name, name, group=term.group) for name in added)]
        gram = _net_products(wider, terms)
        whole = _net_products(replace(wider, time_effects=BY_PERIOD), terms) if by_node else gram
        after_own, after_reverse, share = (
            ratio(_left(gram[:stop, :stop]), whole[0, 0]) for stop in (2, -1, None)
        )
        if not whole[0, 0] or (after_reverse >= _OF_NEIGHBORS and share >= _OF_DEGREES):
            continue
        series = "lag" if term.lag else "covariate"
        doubt = (
            f"{first_five(names, len(names))} {'is' if len(names) == 1 else 'are'} hardly "
            f"identified: the effects and the edge's own terms leave "
            f"{'under 0.01%' if share < _OF_DEGREES else f'{share:.2%}'} of the variation in "
            f"this mean. It stands for the edge's own {series}"
            + (" and its reverse edge's" if after_own > 2 * after_reverse + 1e-9 else "")
            + ", over the number of neighbours, and for the pattern of gaps. On a complete graph "
            "it measures no other neighbour."
        )
        cure: str = "Drop it"
        if by_node:
            cure += advise(", or use {time_effects}", time_effects=True)
        if reverse is not None:
            cure += python("; role='reverse' in a formula's nbr() keeps what can be identified")
        yield Caveat(doubt, cure + ".", tuple(names), InferenceWarning, voids_tests=True)


def _means(
    data: ModelData, design: DesignMatrix
) -> Iterator[tuple[list[str], Term, Neighborhood, Floats, Floats | None]]:
    """Yield each mean's terms by name, the first one, its neighbours, and what it is a mean of.

    That is given on the edge itself and, if there is one, on its reverse edge.
    """
    reversible = data.edges.network.directed and data.neighbors.sizes(_REVERSE).any()
    for hood, group in dict.fromkeys((term.series, term.group) for term in design.terms):
        if isinstance(hood, Neighborhood):
            terms = [term for term in design.terms if (term.series, term.group) == (hood, group)]
            lag, reverse = terms[0].lag, None
            if reversible and hood.role != "reverse":
                alone = replace(design, terms=(Term("reverse", _REVERSE, lag),))
                reverse = shifted(alone.block(slice(0, len(data.edges))).series[_REVERSE], lag)
            yield [t.name for t in terms], terms[0], hood, shifted(design.series, lag), reverse
    if (formula := data.formula) is None:
        return
    named = {term.name: term for term in design.terms}
    for column in formula.plan:
        hoods = [hood for i, _ in column.parts if (hood := formula.factors[i].hood)]
        if hoods and column.name in named:
            own, reverse = _averaged_over(None, column, data), None
            if reversible and hoods[0].role != "reverse":
                reverse = _averaged_over(_REVERSE, column, data)
            yield [column.name], named[column.name], hoods[0], own, reverse


def _averaged_over(hood: Neighborhood | None, column: Column, data: ModelData) -> Floats:
    """Return a formula's column with other neighbours, or the edge itself, in each nbr()."""
    assert data.formula is not None
    assert data.regressors is not None
    factors = tuple(replace(each, hood=each.hood and hood) for each in data.formula.factors)
    formula = replace(data.formula, factors=factors, plan=(column,))
    found = replace(data.regressors, design_info=formula).columns(data.axes)[column.name]
    return found.window(data.transform.lost).rows(ALL)


def _left(gram: Floats) -> float:
    """Return the first column's sum of squares net of the others, which may be collinear."""
    lengths = np.sqrt(np.abs(np.diag(gram)[1:]))
    unit = gram[1:] * ratio(1.0, lengths)[:, None]
    inverse = np.linalg.pinv(unit[:, 1:] * ratio(1.0, lengths), 1e-12, hermitian=True)
    return max(float(gram[0, 0] - unit[:, 0] @ inverse @ unit[:, 0]), 0.0)
