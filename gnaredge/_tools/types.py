"""Type aliases shared by every layer.

Below the model, a panel is edge-major: shape (edges, periods), so that one series is contiguous.
"""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.intp]
Bools: TypeAlias = NDArray[np.bool_]
Sparse: TypeAlias = Any  # A scipy.sparse.csr_array; scipy ships no types.
Seed: TypeAlias = int | np.random.Generator | None

# A panel computed on demand: a slice of edges in, those rows out. Callers never write to them.
Rows: TypeAlias = Callable[[slice], Floats]


# What a covariate varies by.
By: TypeAlias = Literal["period", "edge", "source", "target"]
BY: tuple[By, ...] = ("period", "edge", "source", "target")
