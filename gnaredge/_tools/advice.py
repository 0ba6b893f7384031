"""Messages that carry, as data, the keyword arguments that they name.

An error, a warning or a note takes a `Message` in place of a str. Join messages with ``+``: an
f-string or ``str.join`` keeps the text and loses the data.

>>> message = "The edge is given twice. " + advise("Add them up with {repeats}.", repeats="sum")
>>> message
"The edge is given twice. Add them up with repeats='sum'."
>>> advised(ValueError(message))
[('repeats', 'sum')]
"""

from string import Formatter
from typing import Any, NamedTuple


class Keyword(NamedTuple):
    """A keyword argument. A `value` of ``...`` is left for the user to choose."""

    name: str
    value: Any = ...

    def __str__(self) -> str:
        return f"{self.name}={'' if self.value is ... else repr(self.value)}"


class Message(str):
    """Text that remembers which of its `parts` are keyword arguments."""

    parts: tuple[str | Keyword, ...]

    def __new__(cls, *parts: str | Keyword) -> "Message":
        message = super().__new__(cls, "".join(map(str, parts)))
        message.parts = tuple(inner for part in parts for inner in getattr(part, "parts", [part]))
        return message

    def __add__(self, other: str) -> "Message":
        return Message(self, other)

    def __radd__(self, other: str) -> "Message":
        return Message(other, self)


def advise(template: str, /, **values: object) -> Message:
    """Write each ``{name}`` as ``name=value``, or ``name=`` if no value is given.

    Users' text may hold braces, so it is added with ``+`` and never put in the template.
    """
    parts: list[str | Keyword] = []
    for text, name, _, _ in Formatter().parse(template):
        parts += [text, Keyword(name, values.get(name, ...))] if name else [text]
    return Message(*parts)


class PythonOnly(str):
    """Words that make sense only in Python. The command line writes `shell` in their place."""

    shell: str


def python(text: str, shell: str = "") -> Message:
    """Return `text` as a message that the command line leaves out, or replaces by `shell`."""
    words = PythonOnly(text)
    words.shell = shell
    return Message(words)


class Argument(str):
    """The name of an argument. The command line writes its flag, if it has one."""


def argument(name: str) -> Message:
    """Return the bare name of an argument, as the subject of an error."""
    return name if isinstance(name, Message) else Message(Argument(name))


SEE_DROP_SPARSE = python("(see drop_sparse)", advise("(see {max_missing} and {max_zeros})"))


def message_of(source: str | BaseException) -> str:
    """Return the message of an error, a warning or a note, with its data if it has any."""
    message = source.args[0] if isinstance(source, BaseException) and source.args else source
    return message if isinstance(message, Message) else str(source)


def advised(source: str | BaseException) -> list[tuple[str, Any]]:
    """Return the name and value of each keyword argument in an error, a warning or a note."""
    found: list[tuple[str, Any]] = []
    for part in Message(message_of(source)).parts:
        if isinstance(part, Keyword):
            found.append((part.name, part.value))
        elif isinstance(part, PythonOnly):
            found += advised(part.shell)
    return found
