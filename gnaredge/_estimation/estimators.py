"""The table of estimators, with what each refuses and why.

Fits, summaries, caveats, saved files and the manual's table all read it.
"""

from collections.abc import Callable, Collection, Iterable
from dataclasses import dataclass, replace
from functools import partial

from gnaredge._estimation.cov_types import CovType
from gnaredge._estimation.covariance import Covariance
from gnaredge._estimation.estimate import Estimates, Regression
from gnaredge._estimation.huber import fit_huber
from gnaredge._estimation.instruments import fit_instrumented
from gnaredge._estimation.least_squares import SumsOfSquares
from gnaredge._estimation.poisson import fit_poisson, poisson_estimates, poisson_sandwich
from gnaredge._estimation.sandwich import Sandwich
from gnaredge._estimation.shrinkage import fit_shrunk
from gnaredge._estimation.split_panel import fit_split_panel
from gnaredge._tools.advice import Message, advise, python
from gnaredge._tools.types import Floats
from gnaredge.errors import UnsupportedError

# The features of a model, its data or its covariance, in the words of an error message.
EDGE_ALPHA, SHRUNK_ALPHA = advise("{alpha}", alpha="edge"), advise("{alpha}", alpha="shrunk")
EDGE_EFFECTS, TIME_EFFECTS = "edge effects", "time effects"
EDGE_TRENDS, WEIGHTS = "edge trends", "weights of observations"
NODE_EFFECTS, GAPS = "node-period effects", "gaps"
ROBUST, DASK = "a robust covariance", "a panel on Dask"
CLASSICAL, TRANSFORM = advise("{cov_type}", cov_type="nonrobust"), "a transform"

_GLOBAL = advise("Use {alpha}", alpha="global") + python("; groups let it differ between edges")
_IN_MEMORY = "fit a part that fits in memory, as in data[-200:].compute()"


@dataclass(frozen=True)
class Refusal:
    """A model that has all these `features`, and one of the `alternatives`, is refused."""

    features: tuple[str, ...]
    alternatives: tuple[str, ...]
    reason: str
    cure: str

    def found_in(self, features: Collection[str]) -> list[str]:
        """Return the features that call for it, if they do."""
        found = [each for each in self.alternatives if each in features]
        return [*self.features, *found[:1]] if found and {*self.features} <= {*features} else []


@dataclass(frozen=True)
class Estimator:
    """One row of `ESTIMATORS`, chosen by the model's `family`, and `fit`'s `method` and `loss`.

    `cov_type` is its default covariance; None is HC1 or, with edge effects, clusters by edge.
    `note` is what a summary says of it. Likelihood ratios need one that `maximizes_likelihood`,
    the Gaussian one.
    """

    label: str
    function: Callable[[Regression, CovType], tuple[Estimates, SumsOfSquares]]
    method: str = "ols"
    loss: str = "squared"
    family: str = "gaussian"
    cov_type: str | None = "nonrobust"
    maximizes_likelihood: bool = False
    allows_edge_means: bool = False
    corrects_bias: bool = False
    note: str = ""
    refusals: tuple[Refusal, ...] = ()

    @property
    def arguments(self) -> dict[str, str]:
        """The keywords that choose it, other than defaults."""
        chosen = {"family": self.family, "method": self.method, "loss": self.loss}
        return {name: value for name, value in chosen.items() if value != getattr(Estimator, name)}

    @property
    def lacks_bias(self) -> bool:
        """Whether it is free of Nickell's bias."""
        return self.allows_edge_means or self.corrects_bias

    def takes(self, features: Collection[str]) -> bool:
        """Tell whether it can fit a model with these features."""
        return not any(each.found_in(features) for each in (*MODEL_REFUSALS, *self.refusals))

    def check(self, features: Collection[str]) -> None:
        """Refuse a model with features that it cannot fit."""
        _refuse([], MODEL_REFUSALS, features)
        _refuse(_keywords(self.arguments), self.refusals, features)


def _least_squares(regression: Regression, cov_type: CovType) -> tuple[Estimates, SumsOfSquares]:
    if any(term.scope == "shrunk" for term in regression.terms):
        return fit_shrunk(regression.design(), cov_type, regression.edge_name)
    sandwich = _sandwich(regression)
    fit = sandwich.fit
    if cov_type.robust and fit.edge_regressions is None:
        periods = fit.solution.whitened(fit.solution.root, fit.solution.coefficients)
        sandwich = replace(sandwich, period_products=periods)
    fields = fit.coefficients, cov_type.compute(sandwich), cov_type, fit.df_model
    return Estimates(*fields, caveats=fit.caveats), fit.sums


def _sandwich(regression: Regression) -> Sandwich:
    fit = regression.least_squares()
    return Sandwich(
        fit,
        fit.solution.root,
        regression.absorbed,
        edge_name=regression.edge_name,
        n_effects=fit.n_effects,
        over_windows=regression.over_windows,
    )


def _with_slopes(
    _: Regression, sandwich: Sandwich, slopes: Floats, cov_type: CovType, covariance: Covariance
) -> tuple[Estimates, SumsOfSquares]:
    fit = sandwich.fit.at(slopes)
    fields = fit.coefficients, covariance.padded(sandwich.n_per_edge), cov_type, fit.df_model
    return Estimates(*fields, caveats=fit.caveats), fit.sums


_SPLIT_PANEL_NOTE = (
    "The estimates are twice the plain fit less the mean of the fits to each half of the periods, "
    "which removes the bias of a short panel if both halves follow one stationary model."
)
_SHARED_SLOPES = Refusal(
    (), (EDGE_ALPHA, SHRUNK_ALPHA), "only slopes that edges share are fitted this way", _GLOBAL
)
_MANY_PASSES = Refusal(
    (), (DASK,), "the fit takes many passes over the panel", "Instead, " + _IN_MEMORY
)
_CLASSICAL = Refusal(
    (),
    (CLASSICAL,),
    "the classical covariance misses the noise of the correction",
    advise("Leave out {cov_type}, or choose a robust one"),
)
_POISSON_REFUSALS = (
    _SHARED_SLOPES,
    _MANY_PASSES,
    Refusal(
        (),
        (TRANSFORM,),
        "a Poisson model explains the values as they are, through the log of their mean",
        "Leave out the transform; " + advise("{edge_effects} centres the edges", edge_effects=True),
    ),
)
# What no estimator takes, so that it is refused when the model is built.
MODEL_REFUSALS = (
    Refusal(
        (TIME_EFFECTS,),
        (EDGE_ALPHA, SHRUNK_ALPHA),
        "time effects are absorbed only beside slopes that edges share",
        _GLOBAL,
    ),
    Refusal(
        (EDGE_TRENDS,),
        (SHRUNK_ALPHA,),
        "the strength of shrinkage is estimated beside each edge's mean alone",
        _GLOBAL,
    ),
    Refusal((DASK,), (WEIGHTS,), "they are as large as the panel", "Instead, " + _IN_MEMORY),
    Refusal(
        (DASK,),
        (EDGE_ALPHA, SHRUNK_ALPHA, EDGE_EFFECTS),
        "a coefficient for each edge needs its whole series, and Dask works on blocks of periods",
        "Use alpha='global', with transform='center' in place of edge_effects; or " + _IN_MEMORY,
    ),
)
ESTIMATORS = (
    Estimator("Least squares", _least_squares, maximizes_likelihood=True),
    Estimator(
        "Huber",
        fit_huber,
        loss="huber",
        refusals=(
            Refusal(
                (),
                (SHRUNK_ALPHA,),
                "the strength of shrinkage is estimated from squared errors",
                "Use one of the two",
            ),
            Refusal((), (WEIGHTS,), "Huber's loss chooses the weights", "Use one of the two"),
            Refusal(
                (ROBUST,),
                (EDGE_ALPHA, EDGE_EFFECTS),
                "an edge may have too few unclipped residuals to give its coefficients a variance",
                advise(
                    "Use {cov_type}, or only coefficients that edges share", cov_type="nonrobust"
                ),
            ),
            Refusal(
                (),
                (DASK,),
                "Huber's loss reweights every cell many times",
                "Use least squares; or " + _IN_MEMORY,
            ),
        ),
    ),
    Estimator(
        "IV",
        fit_instrumented,
        method="iv",
        cov_type="jackknife",
        allows_edge_means=True,
        note="The estimates are by instrumental variables on forward deviations, which takes any "
        "covariates as strictly exogenous. They do not maximise the likelihood.",
        refusals=(
            Refusal(
                (),
                (EDGE_ALPHA, SHRUNK_ALPHA),
                "one edge's instruments are too weak to estimate its own slope",
                _GLOBAL,
            ),
            Refusal(
                (),
                (EDGE_TRENDS, WEIGHTS),
                "forward deviations remove only an edge's unweighted mean",
                advise("Use {method}, which also removes the bias", method="split-panel"),
            ),
            Refusal(
                (DASK, GAPS),
                (NODE_EFFECTS,),
                "telling node effects from edge means would take many passes",
                "Use time_effects=True or method='ols'; or " + _IN_MEMORY,
            ),
        ),
    ),
    Estimator(
        "Split-panel",
        partial(fit_split_panel, _sandwich, _with_slopes),
        method="split-panel",
        cov_type=None,
        corrects_bias=True,
        note=_SPLIT_PANEL_NOTE,
        refusals=(_SHARED_SLOPES, _MANY_PASSES, _CLASSICAL),
    ),
    Estimator("PPML", fit_poisson, family="poisson", cov_type=None, refusals=_POISSON_REFUSALS),
    Estimator(
        "Split-panel PPML",
        partial(fit_split_panel, poisson_sandwich, poisson_estimates),
        method="split-panel",
        family="poisson",
        cov_type=None,
        corrects_bias=True,
        note=_SPLIT_PANEL_NOTE,
        refusals=(*_POISSON_REFUSALS, _CLASSICAL),
    ),
)
FAMILIES = tuple(dict.fromkeys(row.family for row in ESTIMATORS))
METHODS = tuple(dict.fromkeys(row.method for row in ESTIMATORS))
LOSSES = tuple(dict.fromkeys(row.loss for row in ESTIMATORS))


def find_estimator(method: str, loss: str, family: str = "gaussian") -> Estimator:
    """Return the row for these arguments."""
    for row in ESTIMATORS:
        if (row.method, row.loss, row.family) == (method, loss, family):
            return row
    if family != "gaussian":
        chosen = _keywords({"loss": loss} if loss != "squared" else {"method": method})[0]
        raise UnsupportedError(
            chosen
            + advise(" is for linear models, and does not combine with {family}. ", family=family)
            + advise("Leave it out; {method} cures the bias of short panels.", method="split-panel")
        )
    raise UnsupportedError(
        advise("{method} does not combine with {loss}. ", method=method, loss=loss)
        + "Use one of the two; 'asinh' in the transform also tames outliers."
    )


def _keywords(arguments: dict[str, str]) -> list[str]:
    return [advise(f"{{{name}}}", **{name: value}) for name, value in arguments.items()]


def _refuse(chosen: list[str], refusals: Iterable[Refusal], features: Collection[str]) -> None:
    for refusal in refusals:
        if found := refusal.found_in(features):
            *others, last = *chosen, *found
            listed = Message(others[0], *(", " + each for each in others[1:]), " and ", last)
            raise UnsupportedError(
                "These do not combine: "
                + listed
                + f", because {refusal.reason}. "
                + refusal.cure
                + "."
            )
