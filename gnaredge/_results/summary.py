"""The summary of a fit."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from gnaredge._data.joint import JointRows
from gnaredge._data.pairs import is_ids
from gnaredge._data.spacing import period_text
from gnaredge._estimation.terms import per_edge_terms
from gnaredge._model.fit_state import FitState, PoissonFit
from gnaredge._model.model_data import ModelData
from gnaredge._model.specification import Specification
from gnaredge._tools.advice import python
from gnaredge._tools.checks import is_sequence, significance
from gnaredge.diagnostics._caveats import caveats_of
from gnaredge.errors import SpecificationError
from gnaredge.tables import Summary, Table, number, side_by_side

_MOST_EDGE_ROWS = 40
_TIME_EFFECTS: dict[bool | str, list[str]] = {
    False: [],
    True: ["period"],
    "source": ["source-period"],
    "target": ["target-period"],
    "both": ["node-period"],
}
_WEIGHTS = {
    "sizes": "edge size",
    "size": "their mean absolute value",
    "by period": "their size in each period",
    "matrix": "the given matrix",
}


def summarize(
    fit: FitState,
    alpha: float,
    notes: Sequence[str] = (),
    *,
    yname: object = None,
    xname: object = None,
) -> Summary:
    """Return the summary, with 1 − `alpha` intervals, and with `notes` before its own.

    `yname` names the response, and `xname` every parameter.
    """
    level = significance(alpha)
    model_data = fit.model_data
    by_edge = sum(term.scope in ("edge", "shrunk") for term in model_data.spec.terms)
    listed = by_edge * len(model_data.edges) <= _MOST_EDGE_ROWS
    names = [term.name for term in fit.spec.terms if term.scope == "global"]
    tables, labels = [_overview(fit, yname)], _labels(fit, xname)
    if names or (listed and by_edge):
        tables.append(_coefficients(fit, level, None if listed else names, labels))
    if not listed:
        tables.append(_distribution(fit))
    caveats = [caveat.text for caveat in caveats_of(fit)]
    return Summary(tables, [*notes, *_notes(fit, listed), *caveats])


def effect_names(spec: Specification) -> list[str]:
    """Name the effects that a model absorbs."""
    by_edge = {"edge": spec.edge_effects, "edge trend": spec.edge_trends}
    return [*(name for name, has in by_edge.items() if has), *_TIME_EFFECTS[spec.time_effects]]


def _labels(fit: FitState, xname: object) -> pd.Index:
    if xname is None:
        return fit.names
    if not is_sequence(xname) or len(labels := list(xname)) != len(fit.names):
        raise SpecificationError(
            f"xname must list a name for each of the {len(fit.names):,} parameters. "
            + fit.name_list()
        )
    return pd.Index(list(map(str, labels)), dtype=object)


def _overview(fit: FitState, yname: object) -> Table:
    model_data = fit.model_data
    spec, rows, index = fit.spec, model_data.edges, model_data.response_index
    name, network = "GNAR-edge", rows.network
    if isinstance(rows, JointRows):
        name, network = "GNAR-ex", rows.edges.network
    effects = effect_names(spec)
    transform = "Transform:", ", ".join(spec.transform) or "none"
    if isinstance(fit, PoissonFit):
        name, transform = "Poisson " + name, ("Log constant:", f"{fit.link.constant:.6g}")
    left = [
        *([] if yname is None else [("Dep. Variable:", str(yname))]),
        ("Model:", name),
        ("Lags:", _runs(spec.lags)),
        ("Stages:", _stages(spec.stages)),
        ("Alpha:", spec.alpha if any(term.series is None for term in spec.terms) else "none"),
        transform,
        *([("Effects:", ", ".join(effects))] if effects else []),
        ("Method:", spec.estimator.label),
        ("Covariance Type:", fit.estimates.cov_type.label),
        ("Sample:", period_text(index[0])),
        ("", f"- {period_text(index[-1])}"),
        ("No. Nodes:", f"{network.n_nodes:,}"),
        ("No. Edges:", f"{len(network):,}{'' if network.directed else ' (undirected)'}"),
    ]
    right = [
        ("No. Periods:", f"{len(index):,}"),
        ("No. Observations:", f"{fit.nobs:,}"),
        ("Obs. Dropped:", f"{len(index) * len(rows) - fit.nobs:,}"),
        ("Df Model:", f"{fit.df_model:,.0f}"),
        ("Df Residuals:", f"{fit.df_resid:,.0f}"),
        *_measures(fit),
        ("Log Likelihood:", f"{fit.llf:.1f}"),
        ("AIC:", f"{fit.criteria['aic']:.1f}"),
        ("BIC:", f"{fit.criteria['bic']:.1f}"),
        ("HQIC:", f"{fit.criteria['hqic']:.1f}"),
    ]
    return side_by_side(left, right, f"{name} Model Results")


def _measures(fit: FitState) -> list[tuple[str, str]]:
    rsquared, within = f"{fit.rsquared:.3f}", fit.rsquared_within
    if isinstance(fit, PoissonFit):
        figures = ("Deviance:", f"{fit.deviance:.7g}"), ("Dispersion:", number(fit.sigma2))
        return [("Pseudo R-squared:", rsquared), *figures]
    return [
        ("R-squared:" if fit.model_data.has_constant else "R-squared (uncentered):", rsquared),
        *([] if np.isnan(within) else [("Within R-squared:", f"{within:.3f}")]),
        ("S.D. of innovations:", number(np.sqrt(fit.sigma2))),
    ]


def _poisson_notes(fit: PoissonFit) -> list[str]:
    link, notes = fit.link, ["The equation is that of the log of the mean."]
    if fit.spec.lags:
        notes[0] += f" Lags read log(y + c), with c = {link.constant:.6g}"
        notes[0] += "." if fit.spec.log_constant else ", the smallest positive value."
    if link.unit != 1:
        notes[0] += " No intercept absorbs the unit, so y and the mean are counted in units of c."
    if fit.spec.offsets:
        notes[0] += f" These have the coefficient 1: {', '.join(fit.spec.offsets)}."
    if fit.model_data.in_memory is not None:
        design = fit.model_data.design()
        usable = np.count_nonzero(design.usable() & ~np.isnan(design.offset()))
        if exact := usable - fit.nobs - fit.sums.separated:
            notes.append(
                f"{exact:,} observations are dropped because an effect fits them exactly: they are "
                "its only one, or all of its values are zero."
            )
    return notes


def _coefficients(fit: FitState, alpha: float, names: list[str] | None, labels: pd.Index) -> Table:
    letter = "t" if fit.spec.use_t else "z"
    bounds = f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"
    chosen = np.arange(len(fit.names)) if names is None else fit.positions(names)
    figures = np.column_stack(
        [fit.params, fit.std_errors, fit.tvalues, fit.pvalues, fit.conf_int(alpha)]
    )
    rows = [
        (name, number(b), number(s), number(t, 3), f"{p:.3f}", number(lower), number(upper))
        for name, (b, s, t, p, lower, upper) in zip(labels[chosen], figures[chosen], strict=True)
    ]
    return Table(rows, ["", "coef", "std err", letter, f"P>|{letter}|", *bounds])


def _distribution(fit: FitState) -> Table:
    coefficients = fit.coefficients
    rows = []
    for term, values in zip(
        per_edge_terms(coefficients.terms), coefficients.per_edge.T, strict=True
    ):
        if term.scope != "absorbed":
            figures = [values.mean(), values.std(), *np.quantile(values, [0, 0.25, 0.5, 0.75, 1])]
            rows.append((term.name, *(f"{figure:.4f}" for figure in figures)))
    headers = ["", "mean", "std", "min", "25%", "50%", "75%", "max"]
    return Table(rows, headers, f"Alpha across {len(coefficients.per_edge):,} edges")


def _notes(fit: FitState, listed: bool) -> list[str]:
    weights = fit.model_data.neighbors.weights
    notes = [fit.estimates.cov_type.note]
    if fit.spec.use_t and fit.df_resid_inference != fit.df_resid and not fit.reused:
        notes[0] += f" Tests have {fit.df_resid_inference:,} degrees of freedom."
    notes += _term_notes(fit.model_data) + fit.model_data.notes
    if isinstance(fit, PoissonFit):
        notes += _poisson_notes(fit)
    if fit.spec.transform:
        notes.append(
            "The likelihood and criteria are for the data before the transform, and count the "
            "means and scales learnt. They compare only fits to the same observations."
        )
    if rule := fit.coefficients.continuation:
        notes.append(
            "The residuals are net of the time effects, which Df Model counts. Forecasts continue "
            f"their mean as an AR(1) with coefficient {rule.persistence:.2f}."
        )
    if fit.spec.estimator.note:
        notes.append(fit.spec.estimator.note)
    if weights is not None:
        notes.append(f"Neighbours are weighted by {_WEIGHTS.get(weights.kind, weights.kind)}.")
    if fit.spec.active:
        notes.append("Edges enter and leave, and count as neighbours only while they are active.")
    if not listed:
        notes.append(
            "Each edge's alpha and its standard error are in "
            + python("params and bse", "the saved fit")
            + "."
        )
    if fit.estimates.between_variance is not None:
        notes.append(
            "Edge alphas are posterior means and their errors posterior standard deviations. "
            "Their common mean and spread are in " + python("shrinkage", "the saved fit") + "."
        )
    if fit.reused:
        notes.append(
            "The coefficients and their errors were estimated on another sample; "
            "the measures of fit are for this one."
        )
    return notes


def _term_notes(model_data: ModelData) -> list[str]:
    notes = [] if model_data.formula is None else [f"Formula: {model_data.formula.text}"]
    if is_ids(model_data.edges.columns) and any(model_data.spec.stages):
        notes.append(
            "The columns have no labels, so column i is taken for the graph's edge i, as column 0 "
            f"is for {model_data.edges.name(0)}. igraph's simplify() and to_undirected() renumber "
            "edges. To be safe, label the columns with (source, target) pairs."
        )
    if model_data.spec.edge_effects:
        notes.append(
            "Each edge has its own intercept"
            + python(", in edge_effects")
            + (", and its own trend" if model_data.spec.edge_trends else "")
            + ". Df Model counts them."
        )
    if name := model_data.spec.obs_weights:
        notes.append(f"Observations are weighted by {name}, scaled to average 1.")
    if model_data.transform.lost and any(term.is_covariate for term in model_data.spec.terms):
        counted = any(term.name == "workdays" for term in model_data.spec.terms)
        notes.append(
            "Deterministic terms and covariates explain the differenced response as they are"
            + (", except workdays, which is differenced too." if counted else ".")
        )
    return notes


def _runs(lags: Sequence[int]) -> str:
    """Write 1, 2, 3, 12 as "1-3, 12"."""
    runs = np.split(np.array(lags), np.flatnonzero(np.diff(lags) != 1) + 1) if lags else []
    parts = [f"{run[0]}-{run[-1]}" if len(run) > 2 else ", ".join(map(str, run)) for run in runs]
    return ", ".join(parts) or "none"


def _stages(stages: Sequence[int]) -> str:
    if len(set(stages)) <= 1:
        return str(max(stages, default=0))
    return ("," if len(stages) > 6 else ", ").join(map(str, stages))
