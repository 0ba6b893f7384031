"""Choose an order from general to specific, by Wald tests with instruments and the jackknife."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from gnaredge._estimation.terms import Term
from gnaredge._model.fit_state import FitState, fit_model
from gnaredge._model.model_data import ModelData
from gnaredge._model.specification import Specification
from gnaredge._results.inference import wald_test
from gnaredge._tools.advice import message_of
from gnaredge._tools.caveats import warn
from gnaredge.diagnostics._caveats import quick_caveats
from gnaredge.errors import EstimationError, InferenceWarning
from gnaredge.evaluation._order_search import Order, stage_of, terms_of

_FIRST_LEVEL = 0.025


@dataclass(eq=False)
class Elimination:
    """Drops the weakest term whose loss leaves an order, until every such term is significant.

    Those are the deepest stage of each lag, and the last lag once it has no stage. `pvalues` holds
    the last test of each (lag, stage), with stage 0 for α. `scores` holds the largest p-value among
    the terms that each order could drop, and `unavailable` why others have none. `cautions` holds
    the warnings of the last fit, such as that its instruments are weak.
    """

    model_data: ModelData
    pvalues: dict[tuple[int, int], float] = field(default_factory=dict)
    scores: dict[Order, dict[str, float]] = field(default_factory=dict)
    unavailable: dict[Order, str] = field(default_factory=dict)
    cautions: list[str] = field(default_factory=list)
    order: Order = ()
    nobs: int = 0

    @property
    def level(self) -> float:
        """The level of the present order's tests.

        Larger orders are many and less likely, so it falls with the square of the number of terms
        after the first, down to Bonferroni's level for the largest order.
        """
        now, most = (len(o) + sum(o) - 1 for o in (self.order, self.model_data.spec.stages))
        return _FIRST_LEVEL / max(min(now**2, most), 1)

    def run(self, per_lag: bool) -> Self:
        """Find `order`. Without `per_lag`, a whole lag or a stage at every lag goes at once."""
        self.order = self.model_data.spec.stages
        while True:
            smaller = list(_smaller(self.order, per_lag))
            try:
                pvalues = self._test(smaller)
            except EstimationError as error:
                if not smaller:
                    raise EstimationError(
                        "Not even one lag can be tested. " + message_of(error)
                    ) from None
                self.unavailable[self.order] = str(error).split(". ")[0].rstrip(".")
                self.order = min(smaller, key=lambda order: (max(order), order[::-1]))
                continue
            largest = max(pvalues, default=self.pvalues[1, 0])
            self.scores[self.order] = {"wald": largest}
            if not smaller or largest < self.level:
                for caution in self.cautions:
                    warn("In the tests that chose the order: " + caution, InferenceWarning)
                return self
            self.order = smaller[pvalues.index(largest)]

    def ranked(self, ic: str) -> list[Order]:
        """Return the orders tested, from the last to the first."""
        return list(reversed(self.scores))

    def _test(self, smaller: list[Order]) -> list[float]:
        """Fit the present order, note its terms' p-values, and test it against smaller ones."""
        fit = self._fit()
        lagged = [term for term in fit.spec.terms if not term.is_covariate]

        def pvalue(terms: list[Term]) -> float:
            rows = np.eye(len(fit.names))[fit.positions([term.name for term in terms])]
            return float(np.nan_to_num(wald_test(fit, rows).pvalue, nan=1.0))

        self.nobs = fit.nobs
        for key in {(term.lag, stage_of(term)) for term in lagged}:
            self.pvalues[key] = pvalue([t for t in lagged if (t.lag, stage_of(t)) == key])
        kept = [terms_of(lagged, order) for order in smaller]
        return [pvalue([term for term in lagged if term not in terms]) for terms in kept]

    def _fit(self) -> FitState:
        """Absorb period effects if the terms survive them, since a common shock would hide β."""
        data, terms = self.model_data, terms_of(self.model_data.spec.terms, self.order)
        spec = replace(data.spec, hold_back=None).updated(method="iv", cov_type="jackknife")
        reach = 0 if data.regressors is None else data.regressors.longest_lag
        by_period = {name for name, each in data.covariates().items() if len(each.values) == 1}
        if not spec.time_effects:
            rest = [term for term in terms if term.series not in by_period]
            with suppress(EstimationError):
                return self._quietly(replace(spec, time_effects=True).with_terms(rest, reach))
        return self._quietly(spec.with_terms(terms, reach))

    def _quietly(self, spec: Specification) -> FitState:
        fit = fit_model(replace(self.model_data, spec=spec), spec)
        self.cautions = [
            each.text for each in quick_caveats(fit) if each.category is InferenceWarning
        ]
        return fit


def _smaller(order: Order, per_lag: bool) -> Iterator[Order]:
    """Yield the orders that are one step smaller."""
    if len(order) > 1 and not (per_lag and order[-1]):
        yield order[:-1]
    if per_lag:
        yield from ((*order[:i], s - 1, *order[i + 1 :]) for i, s in enumerate(order) if s)
    elif order[0]:
        yield (order[0] - 1,) * len(order)
