"""Each coefficient's effective number of clusters (Carter, Schnepel and Steigerwald, 2017).

A coefficient is a weighted sum of the responses. A cluster's leverage on it is the sum of its
squared weights, and the effective number is (Σ leverages)² / Σ leverages². Where few clusters have
most of it, the fit shrinks their scores, and with them the standard error.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from gnaredge._estimation.terms import Term
from gnaredge._tools.caveats import Caveat
from gnaredge._tools.checks import first_five
from gnaredge._tools.types import Floats
from gnaredge.errors import InferenceWarning

# How often a 5% test may reject a true null before a note, and before a warning. With many
# clusters, that is at about 4.5 and 2.5 effective ones.
_NOTED_SIZE, _WARNED_SIZE = 0.15, 0.3


def leverage_sums(leverages: Floats) -> Floats:
    """Return Σ leverages and Σ leverages² over the clusters (rows), as (2, coefficients)."""
    return np.array([leverages.sum(axis=0), np.einsum("gj,gj->j", leverages, leverages)])


def few_clusters(terms: Sequence[Term], sums: Floats, count: int, what: str) -> tuple[Caveat, ...]:
    """Name the coefficients whose tests on `count` clusters would reject far too often."""
    effective = np.clip(sums[0] ** 2 / sums[1], 1 + 1e-6, count)
    shrunk = np.sqrt((1 - 1 / effective) / (1 - 1 / count))
    sizes = 2 * special.stdtr(effective - 1, shrunk * special.stdtrit(count - 1, 0.025))
    if not (few := np.flatnonzero(sizes > _NOTED_SIZE).tolist()):
        return ()
    listed = first_five((f"{terms[j].name} ({effective[j]:.1f})" for j in few), len(few))
    doubt = (
        f"These coefficients rest in effect on few of the {count:,} {what}, so their standard "
        f"errors may be far too small: {listed}."
    )
    cure = f"Report no test of them, unless you find more {what} in which they vary."
    names = tuple(terms[j].name for j in few)
    category = InferenceWarning if sizes.max() > _WARNED_SIZE else None
    return (Caveat(doubt, cure, names, category, voids_tests=True),)
