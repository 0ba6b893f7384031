"""The stated limits on size, and the memory budget."""

import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

from gnaredge.errors import LimitError, SpecificationError

MAX_EDGES = 200_000_000
MAX_PERIODS = 1_000_000
MAX_LAG = 1_000
MAX_STAGE = 100
MAX_MAGNITUDE = 1e140  # The sum of 10¹⁴ such values can still be squared.

_GB = 10**9
_DEFAULT_BUDGET_GB = 8.0
_VARIABLE = "GNAREDGE_MEMORY_GB"
_VERSION_1_LIMIT = "memory.limit_in_bytes"


def memory_budget() -> float:
    """Return the bytes that any one array or operator may take.

    By default that is 8 GB, or half of the memory that the process may use if that is less.
    """
    setting = os.environ.get(_VARIABLE)
    if setting is None:
        return min(_DEFAULT_BUDGET_GB * _GB, _machine_memory() / 2, _process_cap() / 2)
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
            f"{budget / _GB:,.3g} GB. " + way_out + f" To raise the budget, set {_VARIABLE}."
        )


@cache
def _machine_memory() -> float:
    """Return the physical memory or a container's share of it, as far as the system tells."""
    sizes = [float("inf")]
    with suppress(AttributeError, OSError, ValueError):
        sizes.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    sizes += _cgroup_limits(Path("/sys/fs/cgroup"), Path("/proc/self/cgroup"))
    return min(size for size in sizes if size > 0)


def _cgroup_limits(root: Path, membership: Path) -> list[int]:
    """Return the limits of the process's control group and of those above it, as in a Slurm job."""
    groups, limits = [Path()], []
    with suppress(OSError, ValueError):
        for line in membership.read_text().splitlines():
            _, controllers, group = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                groups += [Path(group.lstrip("/")), *Path(group.lstrip("/")).parents]
    for folder in groups:
        for file in (root / folder / "memory.max", root / "memory" / folder / _VERSION_1_LIMIT):
            with suppress(OSError, ValueError):
                limits.append(int(file.read_text()))
    return limits


def _process_cap() -> float:
    if sys.platform == "win32":
        return float("inf")
    import resource

    caps = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min((cap for cap in caps if cap > 0), default=float("inf"))
