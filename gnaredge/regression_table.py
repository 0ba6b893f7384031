"""Several fits side by side, as a journal prints them."""

import re
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from gnaredge._data.joint import JointRows
from gnaredge._model.fit_state import FitState, PoissonFit
from gnaredge._results.long_run import long_run as long_run_table
from gnaredge._results.long_run import row_name
from gnaredge._results.other_fits import OtherFit
from gnaredge._results.summary import effect_names
from gnaredge._tools import escape
from gnaredge._tools.checks import first_five, flag, integer, is_sequence, nearest, proportion
from gnaredge.diagnostics._caveats import caveats_of
from gnaredge.diagnostics._likelihood_ratio import explained, sample_difference
from gnaredge.errors import EstimationError, InputTypeError, SpecificationError
from gnaredge.tables import Summary, Table, number

__all__ = ["ResultsTable", "results_table"]

# A value, its standard error and its p-value, or the words that stand in their place.
_Estimate = tuple[float, float, float] | str
_Fit = FitState | OtherFit
_DAGGER = "†"
_LAGGED = re.compile(r"(alpha|beta|gamma|delta)\.L\d")


def results_table(
    fits: Mapping[Any, Any] | Sequence[Any],
    *,
    rows: Sequence[str] | Mapping[str, str] | None = None,
    stars: Sequence[float] = (0.1, 0.05, 0.01),
    decimals: int = 3,
    long_run: bool | Sequence[str] | Mapping[str, str] = False,
    caveats: bool = True,
    criteria: bool = False,
    extra_rows: Mapping[str, Any] | None = None,
) -> "ResultsTable":
    """Put fits side by side, with standard errors, stars, and how each was estimated.

    Each kind of R² has its own row: within for a fit with effects, centred for one with a
    constant, and uncentred for the others.

    Parameters
    ----------
    fits : dict or list
        Results of `GNAREdge` or `GNAREx`, by the heading of their column. A list is numbered.
        Those of `AutoReg`, `OLS` and statsmodels' other models of one series may stand beside
        them. The lags of `AutoReg` share the rows of α.
    rows : list or dict, optional
        The coefficients to show, in order; a dict also gives their labels. By default, all that
        the edges share. ``a:b`` and ``b:a`` are one row.
    stars : sequence of float
        A coefficient gets a star for each of these levels that its p-value is below.
    decimals : int
        The decimals of coefficients and errors.
    long_run : bool, list or dict
        Whether to add the long-run effect of each covariate shown, with its standard error, from
        `GNAREdgeResults.long_run`. A list picks rows of that table, such as "beta.S1", and a dict
        also gives their labels.
    caveats : bool
        Whether to print the caveats of each fit's summary that concern the rows shown. A
        coefficient whose test they void, as it is hardly identified or rests on few clusters, then
        has a dagger in place of stars.
    criteria : bool
        Whether to add the log-likelihood, AIC and BIC. They are shown for the largest set of
        columns that maximise a likelihood of the same observations, since no others compare.
    extra_rows : dict, optional
        Further rows by label. Each is a list with a cell for every column, or a dict by heading.

    Examples
    --------
    >>> from gnaredge import GNAREdge, datasets, results_table
    >>> model = GNAREdge(datasets.load_flights(), transform=("center", "scale"), time_effects=True)
    >>> table = results_table({"OLS": model.fit("jackknife"), "IV": model.fit(method="iv")})
    >>> "0.172***" in str(table), "toprule" in table.as_latex()
    (True, True)
    """
    every = _columns(fits)
    columns = {heading: fit for heading, fit in every.items() if isinstance(fit, FitState)}
    if not is_sequence(stars):
        raise InputTypeError(f"stars must list levels, such as (0.05, 0.01), or (); got {stars!r}.")
    levels = sorted((proportion("Each level in stars", level) for level in stars), reverse=True)
    decimals = integer("decimals", decimals, 1, 12)
    states = list(columns.values())
    labels = _labels(list(every.values()), rows)
    lasting = _long_run_labels(states, labels, long_run)
    effects = {heading: _long_run_effects(fit, lasting) for heading, fit in columns.items()}
    body, flagged = [], flag("caveats", caveats)
    void = [_void(fit) if flagged else set() for fit in every.values()]
    for shown, estimates in [
        (labels, [_coefficients(fit, labels) for fit in every.values()]),
        (lasting, [effects[heading][0] if heading in effects else {} for heading in every]),
    ]:
        for name, label in shown.items():
            cells = [
                _cells(each.get(_key(name), ""), levels, decimals, _key(name) in untested)
                for each, untested in zip(estimates, void, strict=True)
            ]
            body += [[label, *(cell[0] for cell in cells)], ["", *(cell[1] for cell in cells)]]
    facts = [[label, *(_fact(label, fit) for fit in every.values())] for label in _FACTS]
    marks = [f"{'*' * count} p < {level:g}" for count, level in enumerate(levels, 1)]
    note = "Standard errors in parentheses." + f" {', '.join(marks)}." * bool(marks)
    if any(cell.endswith(_DAGGER) for row in body for cell in row[1:]):
        note += f" {_DAGGER} A caveat below voids the test."
    if lasting:
        note += " Long-run effects include the neighbours' feedback, with delta-method errors."
    for heading, (_, reason) in effects.items():
        note += f" {heading} has none, as {reason}." * bool(reason)
    if flag("criteria", criteria):
        compared = _comparable(every)
        for key, label in {"llf": "Log-likelihood", "aic": "AIC", "bic": "BIC"}.items():
            facts.append(
                [label, *(f"{compared[h][key]:.1f}" if h in compared else "" for h in every)]
            )
        if others := [heading for heading in every if heading not in compared]:
            note += (
                f" The criteria are left out for {', '.join(others)}: they compare only fits that "
                "maximise a likelihood of the same observations."
            )
    notes = [note, *(_caveats(columns, labels, bool(lasting)) if flagged else [])]
    facts = [row for row in facts if any(row[1:])] + _extra_rows(extra_rows, list(every), decimals)
    return ResultsTable(list(every), body, facts, "\n".join(notes))


class ResultsTable(Summary):
    """What `results_table` returns. It prints as text, and shows as HTML in a notebook."""

    def __init__(
        self, headings: list[str], body: list[list[str]], facts: list[list[str]], note: str
    ) -> None:
        self._sections, self._note = [[["", *headings]], body, facts], note
        blank = [""] * (len(headings) + 1)
        super().__init__([Table([*body, blank, *facts], ["", *headings])])
        self.add_extra_txt([note])

    def as_latex(self) -> str:
        """Return a tabular and its note, for a document that loads booktabs."""

        def cell(text: str, in_body: bool) -> str:
            if not in_body:
                return escape.latex(text)
            figure = text.rstrip("*" + _DAGGER)
            marks = text[len(figure) :].replace(_DAGGER, r"\dagger")
            return escape.latex(figure).replace("-", "$-$") + f"$^{{{marks}}}$" * bool(marks)

        def section(rows: list[list[str]]) -> str:
            in_body = rows is self._sections[1]
            lines = ([escape.latex(stub), *(cell(c, in_body) for c in row)] for stub, *row in rows)
            return "".join(" & ".join(line) + " \\\\\n" for line in lines)

        columns = "l" + "c" * (len(self._sections[0][0]) - 1)
        return (
            f"\\begin{{tabular}}{{{columns}}}\n\\toprule\n"
            + "\\midrule\n".join(map(section, self._sections))
            + "\\bottomrule\n\\end{tabular}\n\n"
            + " \\newline\n".join(map(escape.latex, self._notes()))
            + "\n"
        )


def _columns(fits: object) -> dict[str, _Fit]:
    if not is_sequence(fits):
        raise InputTypeError(
            f"fits must be a dict, such as {{'OLS': res}}, or a list; got {type(fits).__name__}."
        )
    if not isinstance(fits, Mapping):
        fits = {f"({position})": fit for position, fit in enumerate(fits, 1)}
    columns = {}
    for heading, results in fits.items():
        state = results._fit if hasattr(results, "_fit") else OtherFit.of(results)
        if not isinstance(state, _Fit):
            raise InputTypeError(
                f"The column {heading!r} is of the class {type(results).__name__}. Give what "
                "fit() returns for a GNAREdge, a GNAREx or a statsmodels model of one series."
            )
        if str(heading) in columns:
            raise SpecificationError(f"Two columns are headed {heading}. Rename one.")
        columns[str(heading)] = state
    if not columns:
        raise SpecificationError("fits is empty. Give at least one fit.")
    return columns


def _key(name: object) -> str:
    """Write the factors of an interaction in one order. A colon within brackets parts none."""
    factors, depth = [""], 0
    for character in str(name):
        depth += (character in "([") - (character in ")]")
        if character == ":" and not depth:
            factors.append("")
        else:
            factors[-1] += character
    return ":".join(sorted(factors))


def _extra_rows(given: object, headings: list[str], decimals: int) -> list[list[str]]:
    if given is None:
        return []
    if not isinstance(given, Mapping):
        raise InputTypeError(
            f"extra_rows must be a dict, such as {{'Controls': ['no', 'yes']}}; got {given!r}."
        )

    def cell(value: object) -> str:
        if isinstance(value, float | np.floating):
            return "" if np.isnan(value) else _figure(float(value), decimals)
        return "" if value is None else str(value)

    rows = []
    for label, cells in given.items():
        if isinstance(cells, Mapping):
            cells = {str(heading): value for heading, value in cells.items()}
            cells = list(map(cells.get, headings)) if cells.keys() <= {*headings} else None
        if not is_sequence(cells) or len(cells := list(cells)) != len(headings):
            raise SpecificationError(
                f"The extra row {label!r} needs a list of {len(headings)} cells, or a dict by "
                f"heading: {first_five(map(repr, headings), len(headings))}."
            )
        rows.append([str(label), *map(cell, cells)])
    return rows


def _void(fit: _Fit) -> set[str]:
    """Return the keys of the coefficients and long-run effects whose tests a caveat voids."""
    if isinstance(fit, OtherFit):
        return set()
    names = {name for each in caveats_of(fit) if each.voids_tests for name in each.terms}
    lasting = (row_name(term) for term in fit.spec.terms if term.name in names)
    return set(map(_key, [*names, *lasting]))


def _caveats(columns: Mapping[str, FitState], rows: Collection[str], long_run: bool) -> list[str]:
    """Return each caveat once, after the headings of the columns that have it."""
    # An edge's coefficient is its term's, and a long-run effect rests on all the lags.
    shown = {*map(_key, rows), *(name.partition("[")[0] for name in rows)}
    headings, warned = defaultdict(list), []
    for heading, fit in columns.items():
        for caveat in caveats_of(fit):
            if long_run or not caveat.terms or shown.intersection(map(_key, caveat.terms)):
                headings[caveat.text].append(heading)
                harmless = caveat.terms and {*caveat.terms} <= {*fit.dropped}
                if caveat.category and not harmless and heading not in warned:
                    warned.append(heading)
    lines = [f"{', '.join(names)}: {text}" for text, names in headings.items()]
    if warned:
        lines.insert(0, f"A warning marks these columns as unreliable: {', '.join(warned)}.")
    return lines


def _labels(every: Sequence[_Fit], rows: object) -> dict[str, str]:
    """Return the label of each coefficient to show: α and β by lag, then the covariates."""
    fits = [fit for fit in every if isinstance(fit, FitState)]
    terms = (term for fit in fits for term in fit.spec.terms if term.scope != "absorbed")
    known = {term.name: term.name for term in sorted(terms, key=lambda t: (t.is_covariate, t.lag))}
    known |= {row: row for fit in every if isinstance(fit, OtherFit) for row in fit.names.values()}
    if rows is None:
        return {name: name for name in sorted(_distinct(known), key=lambda n: not _LAGGED.match(n))}
    if not is_sequence(rows):
        raise InputTypeError(f"rows must be a list of names, or a dict of labels; got {rows!r}.")
    labels = {name: str(rows[name] if isinstance(rows, Mapping) else name) for name in rows}
    for name in labels:
        if _key(name) not in map(_key, known) and not any(name in fit.names for fit in every):
            hint = nearest(name, known) or f" They have {first_five(known, len(known))}."
            raise SpecificationError(f"No fit has a coefficient {name!r}.{hint}")
    return labels


def _distinct(names: Iterable[str]) -> list[str]:
    """Return the first spelling of each name."""
    first: dict[str, str] = {}
    for name in names:
        first.setdefault(_key(name), name)
    return list(first.values())


def _long_run_labels(
    fits: Sequence[FitState], shown: Iterable[str], chosen: object
) -> dict[str, str]:
    """Return the label of each long-run effect to show."""
    terms = [term for fit in fits for term in fit.spec.terms if row_name(term)]
    if not is_sequence(chosen):
        if not isinstance(chosen, bool | np.bool_):
            raise InputTypeError(
                f"long_run must be True, False or a list of names; got {chosen!r}."
            )
        if not chosen:
            return {}
        keys = set(map(_key, shown))
        chosen = _distinct(row_name(t) for t in terms if t.is_covariate and _key(t.name) in keys)
        if not chosen:
            raise SpecificationError(
                "long_run=True needs a covariate among the rows. Leave it out, or name the "
                "neighbours' effects, as in long_run=['beta.S1']."
            )
    known = dict.fromkeys(map(row_name, terms))
    for name in chosen:
        if _key(name) not in map(_key, known):
            hint = nearest(name, known) or f" They have {first_five(known, len(known)) or 'none'}."
            raise SpecificationError(f"No fit has a long-run effect {name!r}.{hint}")
    return {n: str(chosen[n]) if isinstance(chosen, Mapping) else f"Long run: {n}" for n in chosen}


def _fact(label: str, fit: _Fit) -> str:
    return _FACTS[label](fit) if isinstance(fit, FitState) else fit.facts.get(label, "")


def _comparable(fits: Mapping[str, _Fit]) -> dict[str, dict[str, float]]:
    """Return the criteria of the most columns that maximise a likelihood of the same values."""
    found = {}
    for heading, fit in fits.items():
        if isinstance(fit, OtherFit):
            found[heading] = fit.criteria
        elif fit.spec.estimator.maximizes_likelihood and not fit.reused:
            found[heading] = {"llf": fit.llf, **fit.criteria}
    found = {heading: criteria for heading, criteria in found.items() if criteria}
    sets = ([b for b in found if a == b or _same_values(fits[a], fits[b])] for a in found)
    return {heading: found[heading] for heading in max(sets, key=len, default=[])}


def _same_values(first: _Fit, second: _Fit) -> bool:
    if isinstance(first, FitState) and isinstance(second, FitState):
        return not sample_difference(first, second)
    if any(isinstance(fit, FitState) and not fit.model_data.in_memory for fit in (first, second)):
        return False
    both = (
        fit.explained if isinstance(fit, OtherFit) else explained(fit) for fit in (first, second)
    )
    ours, theirs = (np.sort(values[~np.isnan(values)]) for values in both)
    return ours.shape == theirs.shape and np.allclose(ours, theirs, rtol=1e-9, atol=0)


def _coefficients(fit: _Fit, names: Iterable[str]) -> dict[str, _Estimate]:
    if isinstance(fit, OtherFit):
        return {_key(name): estimate for name, estimate in fit.estimates.items()}
    found: dict[str, _Estimate] = {term.name: "dropped" for term in fit.model_data.spec.terms}
    found |= {term.name: "by edge" for term in fit.spec.terms}
    for name in [*names, *found]:
        if name in fit.names:
            at = fit.names.get_loc(name)
            found[name] = fit.params[at], fit.std_errors[at], fit.pvalues[at]
    return {_key(name): estimate for name, estimate in found.items()}


def _long_run_effects(fit: FitState, names: Iterable[str]) -> tuple[dict[str, _Estimate], str]:
    """Return a fit's long-run effects among `names`, and the reason if it can have none."""
    wanted = set(map(_key, names)) & {_key(row_name(term)) for term in fit.spec.terms}
    if not wanted:
        return {}, ""
    if isinstance(fit.model_data.edges, JointRows):
        return dict.fromkeys(wanted, "n/a"), "edges and nodes have no multiplier in common"
    if fit.spec.alpha == "edge":
        return dict.fromkeys(wanted, "n/a"), "each edge has its own alpha"
    try:
        table = long_run_table(fit, 0.05, feedback=True)
    except EstimationError:
        return dict.fromkeys(wanted, "n/a"), "it is not stable"
    return {
        _key(row.Index): (row.effect, row.std_err, row.pvalue) for row in table.itertuples()
    }, ""


def _cells(
    estimate: _Estimate, levels: Sequence[float], decimals: int, void: bool
) -> tuple[str, str]:
    """Return an estimate with its stars or dagger, and its standard error in parentheses."""
    if isinstance(estimate, str):
        return estimate, ""
    value, error, pvalue = estimate
    marks = _DAGGER if void else "*" * sum(pvalue < level for level in levels)
    return _figure(value, decimals) + marks, f"({_figure(error, decimals)})"


def _figure(value: float, decimals: int) -> str:
    """Keep to fixed decimals down a column, unless they would show only zeros."""
    fixed = 0.5 * 10.0**-decimals <= abs(value) < 1e7
    return f"{value:.{decimals}f}" if fixed else number(value, decimals)


def _rsquared(kind: str) -> Callable[[FitState], str]:
    def cell(fit: FitState) -> str:
        if isinstance(fit, PoissonFit) or kind == "pseudo":
            return f"{fit.rsquared:.3f}" if isinstance(fit, PoissonFit) and kind == "pseudo" else ""
        if not np.isnan(fit.rsquared_within):
            return f"{fit.rsquared_within:.3f}" * (kind == "within")
        own = "centered" if fit.model_data.has_constant else "uncentered"
        return f"{fit.rsquared:.3f}" * (kind == own)

    return cell


def _clusters(fit: FitState) -> str:
    if fit.spec.cov_type not in ("cluster", "dyadic"):
        return ""
    counts = fit.estimates.covariance.clusters or (fit.df_resid_inference + 1,)
    return " and ".join(f"{count:,}" for count in counts) + (
        " nodes" if fit.spec.cov_type == "dyadic" else ""
    )


_FACTS: dict[str, Callable[[FitState], str]] = {
    "Response": lambda fit: formula.response if (formula := fit.model_data.formula) else "",
    "Transform": lambda fit: ", ".join(fit.spec.transform) or "none",
    "Log constant": lambda fit: (
        f"{fit.link.constant:.6g}" if isinstance(fit, PoissonFit) and fit.spec.lags else ""
    ),
    "Effects": lambda fit: ", ".join(effect_names(fit.spec)) or "none",
    "Estimator": lambda fit: fit.spec.estimator.label,
    "Weights": lambda fit: fit.spec.obs_weights or "",
    "Covariance": lambda fit: fit.estimates.cov_type.label,
    "Clusters": _clusters,
    "Observations": lambda fit: f"{fit.nobs:,}",
    "R-squared": _rsquared("centered"),
    "R-squared (uncentered)": _rsquared("uncentered"),
    "Within R-squared": _rsquared("within"),
    "Pseudo R-squared": _rsquared("pseudo"),
}
