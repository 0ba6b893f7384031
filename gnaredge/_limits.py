"""The stated limits on size, and the memory budget."""

import os

from gnaredge.errors import LimitError, SpecificationError

MAX_EDGES = 200_000_000
MAX_PERIODS = 1_000_000
MAX_LAG = 1_000
MAX_STAGE = 100

_GB = 10**9
_DEFAULT_BUDGET_GB = 8.0
_VARIABLE = "GNAREDGE_MEMORY_GB"


def memory_budget() -> float:
    """Return the bytes that any one array or operator may take."""
    setting = os.environ.get(_VARIABLE)
    if setting is None:
        return _DEFAULT_BUDGET_GB * _GB
    try:
        gigabytes = float(setting)
    except ValueError:
        gigabytes = 0.0
    if not gigabytes > 0:
        raise SpecificationError(f"{_VARIABLE} must be a positive number; got {setting!r}.")
    return gigabytes * _GB


def require_memory(nbytes: float, what: str, way_out: str) -> None:
    """Refuse, before allocating, something that would not fit in the budget."""
    budget = memory_budget()
    if nbytes > budget:
        raise LimitError(
            f"{what} would need about {nbytes / _GB:,.3g} GB, over the memory budget of "
            f"{budget / _GB:,.3g} GB. {way_out} To raise the budget, set {_VARIABLE}."
        )
