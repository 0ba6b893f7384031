"""A built model as a backtest needs it: on its first periods, and without its neighbours."""

from dataclasses import replace
from typing import Any

from gnaredge._data.panel import Panel
from gnaredge._data.seasons import first_moment
from gnaredge._estimation.terms import Term, max_lag
from gnaredge._model.deterministic import TRENDS
from gnaredge._model.formula.coding import Coder
from gnaredge._model.formula.design_info import Formula
from gnaredge._model.from_formula import observed_responses
from gnaredge._model.model_data import ModelData, check_length, graph_for
from gnaredge._model.regressors import KeywordDesign, RecordedValues
from gnaredge._model.specification import covariate_terms
from gnaredge._operators.neighbors import Neighborhood
from gnaredge.errors import SpecificationError


def first_periods(data: ModelData, panel: Panel) -> ModelData:
    """Return the model on `panel`, the start of its sample, with all that it learns learnt there.

    That is the transform, learnt weights, and a formula's categories and stateful transforms.
    """
    check_length(len(panel.timeline), data.spec, data.transform.lost)
    variables = {} if data.regressors is None else data.regressors.variables
    variables = RecordedValues(variables).head(len(panel.timeline))
    if data.formula is not None:
        spec, network = data.spec, [term for term in data.spec.terms if not term.is_covariate]
        axes = replace(data.axes, timeline=panel.timeline, origin=first_moment(panel.timeline))
        observed = observed_responses(panel, axes.differences, network)
        coder = Coder(axes=axes, observed=observed, variables=variables)
        formula = coder.relearn(data.formula, spec)
        data = _with_formula(data, formula, network)
        variables = {name: variables[name] for name in formula.lags}
    return data.applied(panel, variables or None, relearn=True)


def without_neighbors(data: ModelData) -> ModelData:
    """Return the model without its terms in the neighbours' past or covariates."""
    spec, formula = data.spec, data.formula
    terms = [term for term in spec.terms if not isinstance(term.series, Neighborhood)]
    data = replace(data, neighbors=graph_for(spec, data.neighbors, None, None))
    if formula is None:
        return replace(data, spec=spec.with_terms(terms))
    plan = [c for c in formula.plan if not any(formula.factors[i].hood for i, _ in c.parts)]
    own = [term for term in terms if not term.is_covariate]
    if not own and not plan:
        raise SpecificationError("The formula has no term but those of the neighbours.")
    if spec.hold_back == max_lag(spec.terms):
        data = replace(data, spec=replace(spec, hold_back=None))
    return _with_formula(data, replace(formula, plan=tuple(plan)), own)


def calendar_keywords(data: ModelData) -> dict[str, Any]:
    """Return the `trend`, `seasonal` and `workdays` that give the model's deterministic terms.

    Saved fits and formulas do not record them. A formula's are read from its columns' names.
    """
    design = None if data.regressors is None else data.regressors.design_info
    if isinstance(design, KeywordDesign):
        names, seasonal = design.trends, bool(design.period)
        workdays = design.holidays or design.holidays is not None
    else:
        names = tuple(term.name for term in data.spec.terms)
        seasonal, workdays = any(name.startswith("s(") for name in names), "workdays" in names
    needed = set(names) & set(TRENDS["ctt"])
    trend = next(key for key, terms in TRENDS.items() if needed <= set(terms))
    return {"trend": trend, "seasonal": seasonal, "workdays": workdays}


def _with_formula(data: ModelData, formula: Formula, network: list[Term]) -> ModelData:
    """Return the data with another design, which reads no variable that the first did not."""
    assert data.regressors is not None
    variables = {name: data.regressors.variables[name] for name in formula.lags}
    regressors = replace(data.regressors, design_info=formula, variables=variables)
    names = [column.name for column in formula.plan if column.name not in data.spec.offsets]
    covariates = covariate_terms(names, data.spec.edge_effects, data.spec.edge_trends)
    spec = data.spec.with_terms([*network, *covariates], regressors.longest_lag)
    return replace(data, spec=spec, regressors=regressors)
