"""The errors and warnings that gnaredge raises.

Every error for bad input is a ``GNAREdgeError``, and also a ``ValueError`` or a ``TypeError``.

Examples
--------
>>> import gnaredge
>>> try:
...     gnaredge.GNAREdge(gnaredge.datasets.load_flights(), lags=0)
... except gnaredge.errors.GNAREdgeError as error:
...     print(type(error).__name__)
SpecificationError
"""

__all__ = [
    "AbsentError",
    "DataError",
    "DataWarning",
    "EstimationError",
    "EstimationWarning",
    "FormulaError",
    "GNAREdgeError",
    "GNAREdgeWarning",
    "InferenceWarning",
    "InputTypeError",
    "LimitError",
    "MissingExtraError",
    "ReadError",
    "ReadWarning",
    "SpecificationError",
    "StorageError",
    "UnsupportedError",
]


class GNAREdgeError(Exception):
    """Base of every error that gnaredge raises on purpose."""


class InputTypeError(GNAREdgeError, TypeError):
    """An argument is of the wrong type."""


class DataError(GNAREdgeError, ValueError):
    """The values, periods, columns or graph cannot be used as given."""


class ReadError(DataError):
    """A file or table is unreadable or ambiguous."""


class SpecificationError(GNAREdgeError, ValueError):
    """An option is out of range, unknown, or conflicts with another."""


class FormulaError(SpecificationError):
    """A formula cannot be parsed or evaluated."""


class EstimationError(GNAREdgeError, ValueError):
    """The sample does not determine the requested estimate or test."""


class LimitError(GNAREdgeError, ValueError):
    """The job would pass a stated limit on size or memory."""


class StorageError(GNAREdgeError, ValueError):
    """A file cannot be written, or a saved fit cannot be opened."""


class UnsupportedError(GNAREdgeError, ValueError, NotImplementedError):
    """The operation does not apply to this model."""


class AbsentError(UnsupportedError, AttributeError):
    """This model lacks the property. `hasattr`, `inspect` and debuggers pass over it."""


class MissingExtraError(GNAREdgeError, ImportError):
    """An optional dependency is not installed."""


class GNAREdgeWarning(UserWarning):
    """Base of every warning that gnaredge gives."""


class DataWarning(GNAREdgeWarning):
    """The data were usable, but something about them affects the results."""


class ReadWarning(DataWarning):
    """Rows of a file were skipped, or cells were read as missing."""


class EstimationWarning(GNAREdgeWarning):
    """An estimate was produced, but deserves a second look."""


class InferenceWarning(GNAREdgeWarning):
    """A standard error, test or interval may not mean what it seems to."""
