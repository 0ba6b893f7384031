"""One self-contained HTML page: the forecast, its track record, its drivers, and the data."""

import html
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path

from gnaredge._cli.covariates import exog_for
from gnaredge._cli.estimates import publishable
from gnaredge._cli.parser import given
from gnaredge._cli.recipe import Recipe, covariance
from gnaredge._cli.report import page
from gnaredge._cli.report.contents import contents
from gnaredge._cli.report.drivers import drivers
from gnaredge._cli.report.latest import latest
from gnaredge._cli.report.outlook import outlook
from gnaredge._cli.report.track_record import track_record
from gnaredge._data.pairs import ARROW
from gnaredge._data.panel import Panel
from gnaredge._model.resample import calendar_keywords
from gnaredge._model.specification import Specification
from gnaredge._tools.caveats import withheld
from gnaredge._tools.checks import counted
from gnaredge.errors import InferenceWarning
from gnaredge.forecast._forecaster import Forecaster

_MOST_FAN_STEPS = 12


def render(
    arguments: Namespace, results: Forecaster, recipe: Recipe, whole: Panel, notes: Sequence[str]
) -> str:
    """Return the page, in ASCII. `recipe` made the `results` from the `whole` panel."""
    panel, level = results._panel, arguments.level
    exog, variables = exog_for(arguments, panel), getattr(results._regressors, "variables", {})
    # Covariates may reach no further than was asked.
    timed = any(variable.timed for variable in variables.values())
    steps = _fan_steps(panel) if arguments.steps == 1 and not timed else arguments.steps
    forecast = results.get_forecast(steps, exog, point="mean", **given(arguments, ["ended"]))
    if (estimates := results._estimates) is not None:
        fitted = estimates._fit.spec
        spec = Specification(
            fitted.lags or (1,),
            fitted.stages or (0,),
            transform=fitted.transform,
            period=fitted.period,
            edge_effects=estimates._fit.model_data.has_constant,  # The AR's own constant.
        ).updated(**calendar_keywords(estimates._fit.model_data))
        how = "These are the estimates of the model that makes the forecast."
    else:
        spec = Specification(period=arguments.period)
        estimates, how = publishable(panel, arguments.period, covariance(arguments))
        if estimates is not None:
            how = "The forecast does not use these estimates. " + how
    # A test that cannot be trusted says so on the page.
    with withheld(InferenceWarning):
        last_period, completed = latest(results, level)
        sections = {
            "What will happen": outlook(completed, forecast, level),
            "What the last period holds": last_period,
            "Whether to believe it": track_record(
                whole, recipe, spec, steps, level, arguments.origins
            ),
            "What drives it": drivers(results, estimates, how, level),
            "What the data hold": contents(
                panel, completed, estimates, forecast.predicted_mean.isna().to_numpy()[0], notes
            ),
        }
    network, index = panel.edges.network, panel.timeline.index
    first, last = (page.period(panel.timeline, index[i]) for i in (0, -1))
    subtitle = (
        f"{counted(len(network), ('' if network.directed else 'un') + 'directed edge')} among "
        f"{counted(network.n_nodes, 'node')}, over {len(index):,} periods from "
        f"{first} to {last}. The forecast is by {results._description}."
    )
    text = page.document(f"Forecast of {Path(arguments.file).name}", subtitle, sections)
    if not network.directed and not any(ARROW in str(node) for node in panel.edges.nodes):
        # Notes and summaries name every edge as Python takes it.
        text = text.replace(html.escape(ARROW), " – ")
    return text.encode("ascii", "xmlcharrefreplace").decode()


def _fan_steps(panel: Panel) -> int:
    """Return a season, or less if the sample is short. One step would show no fan."""
    season = panel.timeline.season or 3
    return max(min(season, _MOST_FAN_STEPS, len(panel.timeline) // 6), 1)
