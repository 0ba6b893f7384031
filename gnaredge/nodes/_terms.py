"""The terms of the joint model, and their coefficients arranged by lag."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from gnaredge._data.joint import JointRows
from gnaredge._estimation.terms import Term, neighbor_term, own_term
from gnaredge._model.fit_state import FitState
from gnaredge._model.groups import Groups, by_group
from gnaredge._model.specification import Specification
from gnaredge._operators.joint import FLOWS
from gnaredge._operators.neighbors import Across, Neighborhood
from gnaredge.errors import SpecificationError

EQUATIONS = ("edges", "nodes")


def equations(rows: JointRows) -> Groups:
    """Return the edges and the nodes as two groups, to which a term can be confined."""
    return Groups((np.arange(len(rows)) >= len(rows.edges)).astype(np.intp), EQUATIONS)


def joint_terms(
    spec: Specification,
    rows: JointRows,
    covariates: Sequence[Term],
    *,
    shared: bool,
    nowcast: bool,
    split_flows: bool,
) -> list[Term]:
    """Return α, β, γ and δ by lag, then the nodes' terms at lag 0, then the `covariates`."""
    if split_flows and not rows.network.directed:
        raise SpecificationError(
            "split_flows=True needs a directed graph, and this one is undirected. Leave it out."
        )
    if nowcast and spec.time_effects:
        raise SpecificationError(
            "nowcast=True does not combine with time effects: they are learnt from the edges of "
            "the same period, which biases the terms at lag 0. Use one of the two."
        )
    roles = FLOWS if split_flows else (None,)

    def across(lag: int, depth: int) -> list[Term]:
        gammas = [Term(f"gamma.L{lag}" + (f".{r}" if r else ""), Across(0, r), lag) for r in roles]
        return gammas + [Term(f"delta.L{lag}.S{r}", Across(r), lag) for r in range(1, depth + 1)]

    lagged: list[Term] = []
    for lag, depth in zip(spec.lags, spec.stages, strict=True):
        betas = [neighbor_term(lag, Neighborhood(stage)) for stage in range(1, depth + 1)]
        lagged += [own_term(lag, spec.alpha), *betas, *across(lag, depth)]
    now = across(0, spec.stages[0]) if nowcast else []
    if shared:
        return [*lagged, *(replace(term, group=1) for term in now), *covariates]
    groups = equations(rows)
    return [
        *(each for term in lagged for each in by_group(term, groups)),
        *(by_group(term, groups)[1] for term in now),
        *(each for term in covariates for each in by_group(term, groups)),
    ]


def by_lag(fit: FitState, letter: str) -> pd.DataFrame:
    """Return one kind of coefficient as lags × the rest of its name, 0 where there is no term."""
    table: dict[object, dict[int, float]] = {}
    for term in fit.spec.terms:
        if not term.is_covariate and term.name.startswith(letter):
            rest = term.name.removeprefix(f"{letter}.L{term.lag}")
            label = rest[1:] if rest.startswith(".") else letter + rest
            column = int(label[1:]) if label[1:].isdecimal() else label
            table.setdefault(column, {})[term.lag] = fit.params[fit.names.get_loc(term.name)]
    lags = sorted({*fit.spec.lags, *(lag for column in table.values() for lag in column)})
    frame = pd.DataFrame(table, pd.Index(lags, name="lag"), dtype=float).fillna(0.0)
    return frame.rename_axis(columns="stage" if letter in ("beta", "delta") else None)
