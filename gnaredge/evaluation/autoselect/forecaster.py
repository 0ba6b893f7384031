"""`auto`, and the weighted set of fits that it returns."""

import html
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Literal, Self, TypeVar

import numpy as np
import pandas as pd

from gnaredge._auto.choice import Member, choose
from gnaredge._data.panel import Panel, read_panel
from gnaredge._data.spacing import period_text
from gnaredge._data.values import as_frame
from gnaredge._model.regressors import Regressors, read_regressors
from gnaredge._model.specification import Specification
from gnaredge._storage.archive import Arrays, Record, require
from gnaredge._tools import escape
from gnaredge._tools.caveats import withheld
from gnaredge._tools.checks import counted, significance
from gnaredge._tools.types import Floats, Seed, Sparse
from gnaredge.errors import DataWarning
from gnaredge.forecast._forecaster import Forecaster
from gnaredge.forecast._late import late_periods
from gnaredge.forecast._span import Request
from gnaredge.forecast._sums import Errors, Marginals, over_periods
from gnaredge.forecast.prediction import Prediction
from gnaredge.tables import Summary, Table

__all__ = ["AutoForecaster"]

_T = TypeVar("_T")
_APPENDED = (
    "Rows were appended later. The weights, these notes and the code are of the first sample."
)
_UPDATED = "The data were updated. The weights, these notes and the code are of the first sample."
_APPLIED = "This is another sample. The weights, these notes and the code are of the first one."


def auto(
    df: Any,
    graph: Any = None,
    *,
    horizon: int | None = None,
    period: int | Sequence[int] | None = None,
    directed: bool | None = None,
    seed: Seed = 0,
    holidays: Any = None,
    exog: Any = None,
) -> "AutoForecaster":
    """Combine `GNAREdgeDirect` with iterated GNAR-edge models and the naive rules.

    The weights come from the errors that each made at recent origins within `df`, 1 to `horizon`
    steps ahead. If no value is negative, no forecast or bound is.

    Parameters
    ----------
    df, graph, directed
        As in `GNAREdge`.
    horizon : int, optional
        How many steps ahead matter. By default a season of 4 to 24 periods, or a third of the
        sample. Forecasts may go further.
    period : int or list of int, optional
        The length of each season. By default, those that the index implies, or else a peak in
        the autocorrelations.
    seed : int, Generator or None
        Draws the edges on which a large panel's models are weighed. By default, always the same.
    holidays, exog : optional
        As in `GNAREdgeDirect`: a list of dates or a calendar of the `holidays` package, and
        covariates, whose future values `forecast` then needs.

    Returns
    -------
    AutoForecaster
        With `forecast`, `get_forecast`, `update`, `news`, `summary` and `save`, and what it chose
        in `fits`, `weights` and `code`.

    Examples
    --------
    >>> import gnaredge
    >>> chosen = gnaredge.auto(gnaredge.datasets.load_flights().iloc[:60, :100], horizon=3)
    >>> chosen.forecast(3).shape
    (3, 100)
    >>> print(chosen.code)
    from gnaredge import GNAREdge, GNAREdgeDirect
    fit1 = GNAREdgeDirect(df, horizon=3, period=[7]).fit()
    ...
    """
    panel, text = read_panel(df, graph, directed), "df" if graph is None else "df, graph"
    extra = {} if directed is None else {"directed": bool(directed)}
    if exog is not None and panel is not df:  # Covariates without labels follow the frame's rows.
        regressors = read_regressors(panel, as_frame(df).index, Specification(), exog)[1]
        exog = regressors and regressors.as_exog(len(panel.timeline))
    options = {"horizon": horizon, "period": period, "holidays": holidays, "exog": exog}
    return AutoForecaster(*choose(panel, options, seed, text, extra))


class AutoForecaster(Forecaster):
    """The models that `auto` chose, fitted to all the data. Its forecast is their weighted mean.

    Examples
    --------
    >>> import gnaredge
    >>> chosen = gnaredge.auto(gnaredge.datasets.load_flights().iloc[:60, :100])
    >>> round(sum(chosen.weights), 12)
    1.0
    >>> chosen.get_forecast(2).total().predicted_mean.shape
    (2, 1)
    """

    _kind, _description = "auto", "auto, which weighs several models"
    _member_hint = "The results of the models that auto chose are in fits."

    def __init__(
        self,
        members: Sequence[Member],
        nonnegative: bool,
        notes: Sequence[str],
        late: str = "nowcast",
    ) -> None:
        self._members, self._nonnegative, self._notes = tuple(members), nonnegative, tuple(notes)
        self._default_late = late

    def __repr__(self) -> str:
        panel, count = self._panel, len(self._members)
        return (
            f"<AutoForecaster: {len(panel.edges):,} edges, "
            f"{len(panel.timeline):,} periods, {counted(count, 'model')}>"
        )

    @property
    def fits(self) -> tuple[Any, ...]:
        """The results of each model: the direct one, any rules, then any iterated ones."""
        return tuple(member.results for member in self._members)

    @property
    def weights(self) -> tuple[float, ...]:
        """The weight of each model. They add up to 1."""
        return tuple(member.weight for member in self._members)

    @property
    def code(self) -> str:
        """Python that repeats the forecast, given `df`, `steps` and what else `auto` was given.

        With covariates, `exog` must hold their past and their future, indexed by period.
        """
        fits = [f"fit{i} = {member.call}" for i, member in enumerate(self._members, 1)]
        if self._members[0].call.startswith("GNAREdgeDirect("):
            fits.insert(0, "from gnaredge import GNAREdge, GNAREdgeDirect")
        exog = ", exog=exog" if self._regressors and self._regressors.variables else ""
        call = f"forecast(steps{exog})"
        if late_periods(self._panel)[0]:
            call = f'forecast(steps{exog}, late="ignore")'
            if self._default_late == "nowcast":
                arguments = self._members[0].call.split("(", 1)[1].rsplit(").fi", 1)[0]
                data = "df, graph" if arguments.startswith("df, graph") else "df"
                arguments = data if self.fits[0]._estimates is not None else arguments
                fits = ["from gnaredge import auto", *fits]
                fits.append(f"filled = df.fillna(auto({arguments}).nowcast())")
                call = f"apply(filled{', graph=graph' if data != 'df' else ''}{exog}).{call}"
        terms = [f"{_fraction(w)} * fit{i}.{call}" for i, w in enumerate(self.weights, 1)]
        total = f"fit1.{call}"
        if len(terms) > 1:
            total = "(\n    " + "\n    + ".join(terms) + "\n)"
        if self._nonnegative:
            total += ".clip(lower=0)"
        return "\n".join([*fits, f"forecast = {total}"])

    # These two differ from the base's only in the released default of `point`.

    def forecast(
        self,
        steps: Any = 1,
        exog: Any = None,
        *,
        point: Any = None,
        ended: Any = "drop",
        late: Any = None,
    ) -> pd.DataFrame:
        """Return the models' weighted mean. The arguments are as in `GNAREdgeResults.forecast`."""
        return super().forecast(steps, exog, point=point, ended=ended, late=late)

    def get_forecast(
        self,
        steps: Any = 1,
        exog: Any = None,
        *,
        method: Literal["empirical", "gaussian"] = "empirical",
        point: Literal["median", "mean"] | None = None,
        ended: Literal["drop", "forecast"] = "drop",
        given: Mapping[str, Any] | None = None,
        late: Literal["nowcast", "ignore"] | None = None,
    ) -> Prediction:
        """Forecast as `GNAREdgeResults.get_forecast` does. Each bound is the models' mean bound."""
        options: dict[str, Any] = {"method": method, "point": point, "ended": ended, "given": given}
        return super().get_forecast(steps, exog, late=late, **options)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Say what was chosen and how, with the calls that reproduce the forecast.

        It has no interval, so `alpha` is there only to match the other fits' `summary`.
        """
        significance(alpha)
        panel = self._panel
        first, last = (period_text(panel.timeline.index[i]) for i in (0, -1))
        overview = [
            ("No. Edges:", f"{len(panel.edges):,}"),
            ("No. Periods:", f"{len(panel.timeline):,}"),
            ("Sample:", f"{first} - {last}"),
            ("Weights:", ", ".join(map(_fraction, self.weights))),
        ]
        table = Table(overview, title="Automatic GNAR-edge Forecaster")
        return _SummaryWithCode(table, self._notes, self.code)

    @property
    def _panel(self) -> Panel:
        return self._members[0].results._panel

    @property
    def _regressors(self) -> Regressors | None:
        return self._members[0].results._regressors

    @property
    def _first_origin(self) -> int:
        return max(member.results._first_origin for member in self._members)

    def _points(self, request: Request) -> Floats:
        values = _weighted(self.weights, self._each(lambda fit: fit._points(request)))
        return np.maximum(values, 0.0) if self._nonnegative else values

    def _predict(self, request: Request) -> Errors:
        shares, floor = np.divide(self.weights, np.sum(self.weights)), self._nonnegative
        return _Average(self._each(lambda fit: fit._predict(request)), shares, floor)

    def _past_errors(self, periods: int) -> Floats:
        parts = self._each(lambda fit: fit._past_errors(periods))
        count = max(part.shape[1] for part in parts)
        parts = [
            np.pad(x, ((0, 0), (count - x.shape[1], 0)), constant_values=np.nan) for x in parts
        ]
        # A model that lacks one of its lags has no error, and the others stand in for it.
        shares = _weighted(self.weights, [1.0 * ~np.isnan(part) for part in parts])
        errors = _weighted(self.weights, list(map(np.nan_to_num, parts)))
        errors /= np.where(shares > 0, shares, np.nan)
        # A forecast that stops at zero misses by at most the value.
        return np.minimum(errors, self._panel.values[:, -count:]) if self._nonnegative else errors

    def _append(self, rows: Any, refit: bool, exog: Any) -> Self:
        return self._with(self._each(lambda fit: fit._append(rows, refit, exog)), _APPENDED)

    def _apply(self, panel: Panel, refit: bool, exog: Any) -> Self:
        fits = self._each(lambda fit: fit._apply(self._for(fit, panel), refit, exog))
        return self._with(fits, _APPLIED)

    def _update(self, panel: Panel, refit: bool, exog: Any) -> Self:
        fits = self._each(lambda fit: fit._update(self._for(fit, panel), refit, exog))
        return self._with(fits, _UPDATED)

    def _for(self, fit: Forecaster, panel: Panel) -> Panel:
        """Return a panel of the same edges with that fit's own `edges`, and any other as it is."""
        return replace(panel, edges=fit._panel.edges) if panel.edges is self._panel.edges else panel

    def _fit_afresh(self, panel: Panel) -> Forecaster:
        first = self.fits[0]
        if first._estimates is not None:  # No direct fit recorded the horizon and the seasons.
            return auto(panel)
        data = first._fit.data
        exog = self._regressors and self._regressors.as_exog(len(panel.timeline))
        options = {"period": list(data.seasons), "holidays": data.holidays, "exog": exog}
        return auto(panel, horizon=data.horizon, **options)

    def _record(self, manifest: dict[str, Any], arrays: Arrays) -> None:
        manifest["metadata"] |= {
            "members": [{"weight": m.weight, "call": m.call} for m in self._members],
            "nonnegative": self._nonnegative,
            "notes": list(self._notes),
            "nowcasts_late": self._default_late == "nowcast",
        }
        self._each(lambda fit: fit._record(manifest, arrays))

    def _with(self, fits: Sequence[Forecaster], note: str) -> Self:
        members = [replace(m, results=fit) for m, fit in zip(self._members, fits, strict=True)]
        nonnegative = self._nonnegative and not (fits[0]._panel.values < 0).any()
        return type(self)(
            members, nonnegative, [*dict.fromkeys([*self._notes, note])], self._default_late
        )

    def _each(self, call: Callable[[Forecaster], _T]) -> list[_T]:
        """Call on every fit. Only the first warns about the data, which they share."""
        first = call(self.fits[0])
        with withheld(DataWarning):
            return [first, *map(call, self.fits[1:])]


def rebuild_forecaster(fits: Sequence[Forecaster], metadata: Record) -> AutoForecaster:
    """Return the forecaster that a saved file describes, from the fits in that file."""
    records = metadata.records("members")
    require(len(records) == len(fits) > 0, "the weights do not match the fits")
    members = [
        Member(fit, record.number("weight"), record.get("call", str))
        for fit, record in zip(fits, records, strict=True)
    ]
    require(abs(sum(m.weight for m in members) - 1) < 1e-9, "the weights do not add up to 1")
    first = fits[0]._panel
    for other in (fit._panel for fit in fits):
        same = other.timeline == first.timeline and other.edges.columns.equals(first.edges.columns)
        require(same, "the fits are of different samples")
    late = "nowcast" if metadata.marked("nowcasts_late") else "ignore"
    # Earlier releases wrote a letter that a cp1252 stream lacks.
    notes = [note.replace("α", "alpha") for note in metadata.each("notes", str)]
    return AutoForecaster(members, metadata.get("nonnegative", bool), notes, late)


def _fraction(weight: float) -> str:
    """Write a weight as Python that gives exactly it, as a small fraction if possible."""
    simple = Fraction(weight).limit_denominator(100)
    return str(simple) if float(simple) == weight else repr(weight)


class _SummaryWithCode(Summary):
    """A summary that ends in code, whose lines and indents are kept so that it can be pasted."""

    def __init__(self, table: Table, notes: Sequence[str], code: str) -> None:
        super().__init__([table], notes)
        self._code = code

    def as_text(self) -> str:
        return f"{super().as_text()}\n\n# The same forecast, by hand:\n{self._code}"

    def as_html(self) -> str:
        return f"{super().as_html()}\n<pre>{html.escape(self._code)}</pre>"

    def as_latex(self) -> str:
        # Code from a saved file may hold anything, so a verbatim block is not safe.
        lines = (f"\\texttt{{{escape.latex(line)}}}" for line in self._code.splitlines())
        return f"{super().as_latex()}\n\n" + " \\newline\n".join(lines)

    def as_csv(self) -> str:
        return f"{super().as_csv()}\n{Table([[self._code]]).as_csv()}"


@dataclass(frozen=True, eq=False)
class _Average:
    """The weighted mean of several forecasts' errors, bound by bound.

    If `nonnegative`, points and bounds stop at zero. Sums are then moved up by the `lift` that
    this floor gave their cells, so that they still add up.
    """

    members: Sequence[Any]
    weights: Floats
    nonnegative: bool
    lift: Floats | float = 0.0

    @property
    def mean(self) -> Floats:
        return self._floored([member.mean for member in self.members])

    def se(self) -> Floats:
        return _weighted(self.weights, [member.se() for member in self.members])

    def bound(self, probability: float) -> Floats:
        return self._floored([member.bound(probability) for member in self.members])

    def sums(self, matrix: Sparse, periods: Floats | None = None) -> Marginals:
        lift = np.maximum(-_weighted(self.weights, [each.mean for each in self.members]), 0.0)
        members = [member.sums(matrix, periods) for member in self.members]
        return replace(self, members=members, lift=over_periods(matrix @ lift, periods))

    def _floored(self, parts: Sequence[Floats]) -> Floats:
        values = _weighted(self.weights, parts)
        return np.maximum(values + self.lift, 0.0) if self.nonnegative else values


def _weighted(weights: Sequence[float] | Floats, parts: Sequence[Floats]) -> Floats:
    return sum((w * part for w, part in zip(weights, parts, strict=True)), np.zeros(1))
