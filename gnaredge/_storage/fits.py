"""A fit as a record of the manifest."""

from typing import Any

import numpy as np

from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.estimate import Estimates
from gnaredge._estimation.least_squares import SumsOfSquares
from gnaredge._estimation.poisson import PoissonSums
from gnaredge._estimation.terms import Coefficients, Term, per_edge_terms, pooled_terms
from gnaredge._estimation.time_effects import EffectsAR1
from gnaredge._model.dask.model_data import DaskModelData
from gnaredge._model.fit_state import EarlierErrors, FitState, PoissonFit, fit_state
from gnaredge._model.model_data import ModelData
from gnaredge._storage.archive import Arrays, Record, require
from gnaredge._storage.model_data import describe_model_data, rebuild_model_data
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.limits import MAX_PERIODS
from gnaredge.errors import StorageError, UnsupportedError


def describe_fit(fit: FitState, arrays: Arrays) -> dict[str, Any]:
    if isinstance(fit.model_data, DaskModelData):
        raise UnsupportedError(
            "A saved fit holds its sample, and this one is on Dask. Pickle the results, or save "
            "them with the last periods: res.apply(data[-200:].compute()).save(path)."
        )
    if fit.model_data.in_memory is None:
        raise StorageError(
            "A saved fit holds its sample, which remove_data() dropped. Save before calling it, "
            "or pickle these results."
        )
    spec, sums, cov_kwds = fit.spec, fit.sums, fit.estimates.cov_type.cov_kwds
    by_rule = "maxlags" in cov_kwds and "maxlags" not in spec.cov_kwds
    return {
        "model": describe_model_data(fit.model_data, arrays),
        "cov_type": spec.cov_type,
        "cov_kwds": cov_kwds,
        **({"maxlags_by_rule": True} if by_rule else {}),
        "use_t": spec.use_t,
        "loss": spec.loss,
        **({} if spec.method == "ols" else {"method": spec.method}),
        **({"dropped": fit.dropped} if fit.dropped else {}),
        "reused": fit.reused,
        "signs_by_value": not fit.signs_by_column,
        **({"earlier": _describe_earlier(fit.earlier, arrays)} if fit.earlier else {}),
        **(
            {}
            if fit.provisional is None
            else {"provisional": arrays.add(np.flatnonzero(fit.provisional))}
        ),
        "estimates": _describe_estimates(fit.estimates, arrays),
        "totals": {
            "counts": arrays.add(sums.counts),
            "rss": sums.rss,
            "response_sum": sums.response_sum,
            "response_squares": sums.response_squares,
            **({} if sums.within_squares is None else {"within_squares": sums.within_squares}),
        },
        **({"poisson": _describe_poisson(fit, arrays)} if isinstance(fit, PoissonFit) else {}),
    }


def _describe_poisson(fit: PoissonFit, arrays: Arrays) -> dict[str, Any]:
    return {
        "unused": arrays.add(np.flatnonzero(~fit.sums.used)),
        "effects": arrays.add(fit.sums.effects),
        "separated": fit.sums.separated,
    }


def _poisson_sums(record: Record, model_data: ModelData, sums: SumsOfSquares) -> PoissonSums:
    used = np.ones((len(model_data.edges), len(sums.counts)), dtype=bool)
    used.flat[record.positions("unused", used.size - sums.nobs, used.size)] = False
    owners = model_data.time_effects.n_effects if model_data.time_effects else 0
    effects = record.floats("effects", owners, used.shape[1])
    separated = record.count("separated", 0, used.size)
    return PoissonSums(**vars(sums), used=used, effects=effects, separated=separated)


def rebuild_fit(record: Record) -> FitState:
    model_data = rebuild_model_data(record.record("model"))
    spec = model_data.spec.updated(
        cov_type=record.get("cov_type", str),
        cov_kwds=record.get("cov_kwds", dict),
        use_t=record.get("use_t", bool),
        loss=record.get("loss", str),
        method=record.get("method", str) if "method" in record else "ols",
    )
    # A fit applied to a shorter sample keeps its maxlags, so this sample does not bound it.
    cov_type = model_data.cov_type(spec, MAX_PERIODS)
    if record.marked("maxlags_by_rule"):
        spec = spec.updated(cov_kwds=None)
    sums, terms = _rebuild_sums(record.record("totals"), model_data), spec.terms
    if model_data.link:
        sums = _poisson_sums(record.record("poisson"), model_data, sums)
    if "dropped" in record:
        terms = tuple(term for term in terms if term.name not in record.each("dropped", str))
    estimates = _rebuild_estimates(record.record("estimates"), model_data, terms, cov_type)
    earlier = None
    if "earlier" in record:
        part = record.record("earlier")
        innovations = part.floats("innovations", len(model_data.edges), None, gaps=True)
        raw = part.floats("levels", *innovations.shape, gaps=True)
        numbers = part.number("inflation"), part.number("sigma2")
        earlier = EarlierErrors(innovations, raw, *numbers)
    rest: dict[str, Any] = {"reused": record.get("reused", bool), "earlier": earlier}
    if "provisional" in record:
        edges = np.arange(len(model_data.edges))
        rest["provisional"] = np.isin(edges, record.positions("provisional", None, len(edges)))
    by_column = not record.marked("signs_by_value")
    return fit_state(model_data, estimates, sums, spec, signs_by_column=by_column, **rest)


def _describe_earlier(earlier: EarlierErrors, arrays: Arrays) -> dict[str, Any]:
    return {
        "innovations": arrays.add(earlier.innovations),
        "levels": arrays.add(earlier.raw),
        "inflation": earlier.inflation,
        "sigma2": earlier.sigma2,
    }


def _describe_estimates(estimates: Estimates, arrays: Arrays) -> dict[str, Any]:
    coefficients, covariance = estimates.coefficients, estimates.covariance
    added: dict[str, Any] = {}
    if estimates.instrument_correlation is not None:
        added["instrument_correlation"] = estimates.instrument_correlation
    if rule := coefficients.continuation:
        columns = {"intercepts": arrays.add(rule.intercepts), "means": arrays.add(rule.means)}
        added["continuation"] = vars(rule) | columns
        if coefficients.bound < np.inf:
            added["bound"] = coefficients.bound
    if caveats := (*estimates.caveats, *covariance.caveats):
        added["caveats"] = [
            {"doubt": each.doubt, "cure": each.cure, "terms": list(each.terms)}
            | ({"voids_tests": True} if each.voids_tests else {})
            for each in caveats
        ]
    if coefficients.residual_means is not None:
        added["residual_means"] = arrays.add(coefficients.residual_means)
    if covariance.clusters:
        added["clusters"] = covariance.clusters
    return added | {
        "pooled": arrays.add(coefficients.pooled),
        "local": arrays.add(coefficients.per_edge),
        "left": arrays.add(covariance.left),
        "right": arrays.add(covariance.right),
        "blocks": arrays.add(covariance.blocks),
        "spread": None
        if estimates.between_variance is None
        else arrays.add(estimates.between_variance),
        "df_model": float(estimates.df_model),
        "df_inference": float(covariance.df),
    }


def _rebuild_estimates(
    record: Record, model_data: ModelData, terms: tuple[Term, ...], cov_type: CovType
) -> Estimates:
    n_edges, n_per_edge = len(model_data.edges), len(per_edge_terms(terms))
    # Global coefficients may have been fitted on another number of edges.
    stored = record.floats("local", n_edges if n_per_edge else None, n_per_edge)
    per_edge = stored.reshape(n_edges, n_per_edge)
    rule = None
    if time_effects := model_data.time_effects:
        part = record.record("continuation")
        columns = (part.floats(k, time_effects.n_effects + 1, 1) for k in ("intercepts", "means"))
        common, nodes = (part.number(key, -1.0) for key in ("persistence", "node_persistence"))
        rule = EffectsAR1(common, nodes, *columns)
        require(max(common, nodes) <= 1, "the time effects are explosive")
    pooled = record.floats("pooled", len(pooled_terms(terms)))
    means = record.floats("residual_means", n_edges, 1) if "residual_means" in record else None
    coefficients = Coefficients(
        terms, pooled, per_edge, rule, _if_present(record, "bound") or np.inf, means
    )
    left = record.floats("left", per_edge.size + len(coefficients.pooled), None)
    blocks = record.floats("blocks", None, None, None)
    require(
        not blocks.size or blocks.shape == (*per_edge.shape, n_per_edge), "'blocks' is misshapen"
    )
    df = record.number("df_inference")
    require(df > 0, "the tests have no degrees of freedom")
    clusters = record.each("clusters", int) if "clusters" in record else ()
    covariance = Covariance(left, record.floats("right", *left.shape), blocks, df, (), clusters)
    n_shrunk = sum(term.scope == "shrunk" for term in terms)
    variance = record.floats("spread", n_shrunk) if n_shrunk else None
    df_model, correlation = record.number("df_model"), _if_present(record, "instrument_correlation")
    caveats = tuple(
        Caveat(
            each.get("doubt", str),
            each.get("cure", str),
            each.each("terms", str),
            None,
            each.marked("voids_tests"),
        )
        for each in (record.records("caveats") if "caveats" in record else ())
    )
    return Estimates(coefficients, covariance, cov_type, df_model, variance, correlation, caveats)


def _if_present(record: Record, key: str) -> float | None:
    return record.number(key) if key in record else None


def _rebuild_sums(record: Record, model_data: ModelData) -> SumsOfSquares:
    counts = record.positions("counts", len(model_data.response_index), len(model_data.edges) + 1)
    require(bool(counts.any()), "there are no observations")
    response_sum = record.number("response_sum", -1e154)
    squares, within = record.number("response_squares"), _if_present(record, "within_squares")
    return SumsOfSquares(counts, record.number("rss"), response_sum, squares, within)
