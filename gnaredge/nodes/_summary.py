"""What the summary of a joint fit says about its two equations."""

import numpy as np

from gnaredge._fit_state import FitState, cached
from gnaredge._tools.advice import advise, python
from gnaredge.diagnostics._worst_fits import misfit
from gnaredge.nodes._new_data import rows_of
from gnaredge.tables import number

# From this ratio of standard deviations on, one variance for both equations misleads.
_UNEQUAL = 1.25


def joint_notes(fit: FitState) -> list[str]:
    rows, (edges, nodes) = rows_of(fit.model_data), rmse_by_equation(fit)
    shared = all(term.group is None for term in fit.spec.terms if term.lag)
    notes = [
        f"{len(rows.node_columns):,} of {len(rows.edges.nodes):,} nodes have a series. Edges and "
        f"nodes {'share their' if shared else 'have their own'} coefficients"
        f"{'; those at lag 0 act on the nodes alone' * bool(fit.dynamics.same_period)}. The "
        f"residuals' RMSE is {number(edges) or 'unknown'} on the edges and "
        f"{number(nodes) or 'unknown'} on the nodes."
    ]
    if max(edges, nodes) > _UNEQUAL * min(edges, nodes) and not fit.estimates.cov_type.robust:
        notes[0] += (
            " These standard errors take the two as equal: use "
            + python('fit(cov_type="jackknife")', advise("{cov_type}", cov_type="jackknife"))
            + "."
        )
    return notes


@cached
def rmse_by_equation(fit: FitState) -> tuple[float, float]:
    """Return the RMSE of the edges' residuals and of the nodes', or NaN without any."""
    rows = rows_of(fit.model_data)
    edges, nodes = (
        float(misfit(np.reshape(fit.residuals[part], (1, -1)))[2][0])
        for part in (rows.edge_rows, rows.node_rows)
    )
    return edges, nodes
