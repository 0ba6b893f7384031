"""Caveats as values, and the one place where they become warnings.

Python's warning filters belong to the whole process, so two threads that change them can leave
them changed for good. Our warnings are therefore withheld by a context variable, and never caught.
"""

import os
import threading
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from inspect import currentframe

from gnaredge._tools.advice import message_of
from gnaredge.errors import GNAREdgeWarning

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_FILTERS = threading.RLock()


@dataclass(frozen=True)
class Caveat:
    """What is doubtful about a result, the cure, and the terms that it concerns (none: all).

    With a `category`, the public call that finds it warns. Without one, it is only printed.
    If it `voids_tests`, a table gives its terms no stars.
    """

    doubt: str
    cure: str = ""
    terms: tuple[str, ...] = ()
    category: type[GNAREdgeWarning] | None = None
    voids_tests: bool = False

    @property
    def text(self) -> str:
        return self.doubt + " " + self.cure if self.cure else self.doubt


_Holder = tuple[type[GNAREdgeWarning], list[Caveat]]
_HOLDERS: ContextVar[tuple[_Holder, ...]] = ContextVar("holders", default=())


def warn(message: str, category: type[GNAREdgeWarning]) -> None:
    """Warn at the user's line, unless the caller's thread has `withheld` the category."""
    for kind, held in _HOLDERS.get():
        if issubclass(category, kind):
            held.append(Caveat(message, category=category))
            return
    frame, level = currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_of(caveats: Iterable[Caveat]) -> None:
    """Warn of the caveats that have a category."""
    for caveat in caveats:
        if caveat.category is not None:
            warn(caveat.text, caveat.category)


@contextmanager
def withheld(category: type[GNAREdgeWarning] = GNAREdgeWarning) -> Iterator[list[Caveat]]:
    """Collect as caveats what this thread would warn of. Other threads go on warning."""
    held: list[Caveat] = []
    token = _HOLDERS.set(((category, held), *_HOLDERS.get()))
    try:
        yield held
    finally:
        _HOLDERS.reset(token)


@contextmanager
def foreign_warnings(*, relay: bool = False) -> Iterator[None]:
    """Silence other libraries' warnings, or `relay` them as ours. Threads take turns here."""
    caught: list[warnings.WarningMessage] = []
    try:
        with _FILTERS, warnings.catch_warnings(record=True, action="always") as caught:
            yield
    finally:
        for each in caught if relay else ():
            warn(message_of(each.message), GNAREdgeWarning)
