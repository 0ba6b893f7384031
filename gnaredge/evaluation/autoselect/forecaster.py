"""A weighted set of fits that forecasts as one: what `auto` returns."""

import html
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Literal, Self, TypeVar

import numpy as np
import pandas as pd

from gnaredge._data.panel import Panel
from gnaredge._data.spacing import period_text
from gnaredge._storage.archive import Record, require
from gnaredge._tools import escape
from gnaredge._tools.caveats import withheld
from gnaredge._tools.checks import one_of
from gnaredge._tools.types import Floats, Sparse
from gnaredge.direct import GNAREdgeDirectResults, _storage
from gnaredge.direct._forecast import DirectFit
from gnaredge.direct.model import direct_results
from gnaredge.errors import DataWarning
from gnaredge.forecast._ended import Ended
from gnaredge.forecast._known import condition
from gnaredge.forecast.prediction import Errors, Prediction, average
from gnaredge.results import GNAREdgeResults
from gnaredge.tables import Summary, Table

__all__ = ["AutoForecaster"]

KIND = "auto"  # In a saved file.

Results = GNAREdgeResults | GNAREdgeDirectResults
_T = TypeVar("_T")
_APPENDED = (
    "Rows were appended later. The weights, these notes and the code are of the first sample."
)


@dataclass(frozen=True, eq=False)
class Member:
    """A fit, its weight, and the text of the call that makes it, which is never evaluated."""

    results: Results
    weight: float
    call: str

    @property
    def panel(self) -> Panel:
        fit = self.results._fit
        return fit.data.panel if isinstance(fit, DirectFit) else fit.model_data.sample.panel


class AutoForecaster:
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

    def __init__(self, members: Sequence[Member], nonnegative: bool, notes: Sequence[str]) -> None:
        self._members, self._nonnegative, self._notes = tuple(members), nonnegative, tuple(notes)

    def __repr__(self) -> str:
        panel, count = self._members[0].panel, len(self._members)
        return (
            f"<AutoForecaster: {len(panel.edges):,} edges, "
            f"{len(panel.timeline):,} periods, {count} model{'s' * (count > 1)}>"
        )

    def _repr_html_(self) -> str:
        return self.summary().as_html()

    @property
    def fits(self) -> tuple[Results, ...]:
        """The results of each model: the direct one, any rules, then any iterated ones."""
        return tuple(member.results for member in self._members)

    @property
    def weights(self) -> tuple[float, ...]:
        """The weight of each model. They add up to 1."""
        return tuple(member.weight for member in self._members)

    @property
    def code(self) -> str:
        """Python that repeats the forecast, given `df`, `steps` and any `graph`."""
        fits = [f"fit{i} = {member.call}" for i, member in enumerate(self._members, 1)]
        if isinstance(self.fits[0], GNAREdgeDirectResults):
            fits.insert(0, "from gnaredge import GNAREdge, GNAREdgeDirect")
        terms = [f"{_fraction(w)} * fit{i}.forecast(steps)" for i, w in enumerate(self.weights, 1)]
        total = "fit1.forecast(steps)"
        if len(terms) > 1:
            total = "(\n    " + "\n    + ".join(terms) + "\n)"
        return "\n".join([*fits, f"forecast = {total}{'.clip(lower=0)' * self._nonnegative}"])

    def forecast(
        self, steps: Any = 1, *, point: Literal["mean"] | None = None, ended: Ended = "drop"
    ) -> pd.DataFrame:
        """Forecast `steps` periods after the sample, or up to a date, in the input's units.

        An edge that has ended gets NaN, unless ``ended="forecast"``. The forecasts are means; only
        a model after a log, in a file of format 1, needs ``point="mean"`` to give one.
        """
        frames = self._each(lambda fit, **options: fit.forecast(steps, **options), point, ended)
        values = sum(w * frame.to_numpy() for w, frame in zip(self.weights, frames, strict=True))
        if self._nonnegative:
            values = np.maximum(values, 0.0)
        return pd.DataFrame(values, frames[0].index, frames[0].columns)

    def get_forecast(
        self,
        steps: Any = 1,
        *,
        method: Literal["empirical", "gaussian"] = "empirical",
        point: Literal["mean"] | None = None,
        ended: Ended = "drop",
        given: Mapping[str, Any] | None = None,
    ) -> Prediction:
        """Forecast with intervals, as a single fit does. Each bound is the models' mean bound.

        `given` holds known values of edges or totals, as in a fit's `get_forecast`.
        """
        parts = self._each(
            lambda fit, **options: fit.get_forecast(steps, method=method, **options), point, ended
        )
        mean = average(parts, self.weights)
        if self._nonnegative:
            assert mean._totals is not None
            totals = _FlooredTotals(mean._totals, np.maximum(-mean._errors.mean, 0.0))
            errors = _Floored(mean._errors)
            mean = Prediction(errors, mean._index, mean._edges, totals, mean._history)
        if given is None:
            return mean

        def after(rows: pd.DataFrame, count: int) -> pd.DataFrame:
            with withheld(DataWarning):
                return self.append(rows).forecast(count, point=point, ended=ended)

        return condition(mean, given, self._members[0].panel.timeline, after)

    def append(self, new_rows: Any, refit: bool = False) -> Self:
        """Add periods to the sample. The weights stay, and the coefficients too unless `refit`."""
        members = [replace(m, results=m.results.append(new_rows, refit)) for m in self._members]
        return type(self)(
            members,
            self._nonnegative and not (members[0].panel.values < 0).any(),
            [*dict.fromkeys([*self._notes, _APPENDED])],
        )

    def summary(self) -> Summary:
        """Say what was chosen and how, with the calls that reproduce the forecast."""
        panel = self._members[0].panel
        first, last = (period_text(panel.timeline.index[i]) for i in (0, -1))
        overview = [
            ("No. Edges:", f"{len(panel.edges):,}"),
            ("No. Periods:", f"{len(panel.timeline):,}"),
            ("Sample:", f"{first} - {last}"),
            ("Weights:", ", ".join(map(_fraction, self.weights))),
        ]
        table = Table(overview, title="Automatic GNAR-edge Forecaster")
        return _SummaryWithCode(table, self._notes, self.code)

    def save(self, path: Any) -> None:
        """Write the fits and their sample to a path or binary file that `gnaredge.load` opens."""
        metadata = {
            "members": [{"weight": m.weight, "call": m.call} for m in self._members],
            "nonnegative": self._nonnegative,
            "notes": list(self._notes),
        }
        _storage.write(path, KIND, [fit._fit for fit in self.fits], metadata)

    def _each(self, call: Callable[..., _T], point: object, ended: object) -> list[_T]:
        """Call on every fit. Only the first warns about the data, which they share."""
        logs = {"point": point} if one_of("point", point, (None, "mean")) else {}
        found: list[_T] = []
        for fit in self.fits:
            with withheld(DataWarning) if found else nullcontext():
                found.append(
                    call(fit, ended=ended, **logs if isinstance(fit, GNAREdgeResults) else {})
                )
        return found


def rebuild_forecaster(iterated: Sequence[GNAREdgeResults], metadata: Record) -> AutoForecaster:
    """Return the forecaster that `AutoForecaster.save` described."""
    records = metadata.records("members")
    fits: list[Results] = [*direct_results(metadata), *iterated]
    require(len(records) == len(fits) > 0, "the weights do not match the fits")
    members = [
        Member(fit, record.number("weight"), record.get("call", str))
        for fit, record in zip(fits, records, strict=True)
    ]
    require(abs(sum(m.weight for m in members) - 1) < 1e-9, "the weights do not add up to 1")
    first = members[0].panel
    for other in (member.panel for member in members):
        same = other.timeline == first.timeline and other.edges.columns.equals(first.edges.columns)
        require(same, "the fits are of different samples")
    return AutoForecaster(members, metadata.get("nonnegative", bool), metadata.each("notes", str))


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
class _Floored:
    """Errors of series that cannot be negative, moved up by `lift`."""

    errors: Errors
    lift: Floats | float = 0.0

    @property
    def mean(self) -> Floats:
        return np.maximum(self.errors.mean + self.lift, 0.0)

    def se(self) -> Floats:
        return self.errors.se()

    def bound(self, probability: float) -> Floats:
        return np.maximum(self.errors.bound(probability) + self.lift, 0.0)


@dataclass(frozen=True, eq=False)
class _FlooredTotals:
    """Totals that add up the floored edges. `lift` is what the floor added to each edge."""

    totals: Callable[[Sparse], Errors]
    lift: Floats

    def __call__(self, matrix: Sparse) -> Errors:
        return _Floored(self.totals(matrix), matrix @ self.lift)
