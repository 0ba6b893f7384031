"""Read the `groups` argument, and give terms a coefficient per group."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from gnaredge._data.edges import Edges
from gnaredge._data.pairs import NodeLookup, label_index, objects
from gnaredge._estimation.terms import Term
from gnaredge._tools.checks import first_five, one_of
from gnaredge._tools.types import Ints
from gnaredge.errors import DataError, InputTypeError, SpecificationError

NEIGHBORS = ("all", "group")


@dataclass(frozen=True, eq=False)
class Groups:
    """Edge e is in the group ``labels[codes[e]]``."""

    codes: Ints
    labels: tuple[Any, ...]


def read_groups(groups: Any, edges: Edges) -> Groups | None:
    """Match a Series or dict by label. A list follows the order of the data's columns."""
    if groups is None:
        return None
    if isinstance(groups, Mapping):
        groups = pd.Series(objects(list(groups.values())), label_index(list(groups)))
    if isinstance(groups, pd.Series):
        labels = groups.iloc[edges.align(groups.index, "groups")]
    elif isinstance(groups, list | tuple | np.ndarray | pd.Index | pd.Categorical):
        if len(groups) != len(edges):
            raise DataError(
                f"groups has {len(groups):,} labels for {len(edges):,} edges. Give one per edge."
            )
        labels = pd.Series(groups if isinstance(groups, pd.Categorical) else objects(list(groups)))
    else:
        raise InputTypeError(
            f"groups must be a Series with a label for each edge; got {type(groups).__name__}."
        )
    try:
        codes, levels = factorize(labels)
    except TypeError:
        raise InputTypeError("Each label in groups must be a string or a number.") from None
    absent = np.flatnonzero(codes < 0)
    if len(absent):
        raise DataError(
            f"These edges have no group: {first_five(map(edges.name, absent), len(absent))}. "
            "Give every edge a label."
        )
    return Groups(codes, levels)


def factorize(labels: pd.Series) -> tuple[Ints, tuple[Any, ...]]:
    """Number the labels that occur, in sorted order if they have one. A missing label is -1."""
    try:
        codes, levels = pd.factorize(labels, sort=True)
    except TypeError:
        codes, levels = pd.factorize(labels)
    plain = (x.item() if isinstance(x, np.number | np.bool_ | np.str_) else x for x in levels)
    return codes.astype(np.intp), tuple(plain)


def within_group(neighbors: object, groups: object) -> bool:
    """Check the `neighbors` argument."""
    within = one_of("neighbors", neighbors, NEIGHBORS) == "group"
    if within and groups is None:
        raise SpecificationError("neighbors='group' needs groups=, a label for each edge.")
    return within


def by_group(term: Term, groups: Groups | None) -> list[Term]:
    """Return a copy of a global term for each group."""
    if groups is None or term.scope != "global":
        return [term]
    texts = NodeLookup(label_index(groups.labels)).texts
    return [replace(term, name=f"{term.name}[{text}]", group=i) for i, text in enumerate(texts)]
