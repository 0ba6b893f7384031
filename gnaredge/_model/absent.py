"""The error of a property that this model lacks."""

from gnaredge.errors import UnsupportedError


class AbsentError(UnsupportedError, AttributeError):
    """Also an AttributeError, so that `hasattr`, `inspect` and debuggers pass over the property."""
