"""The command line: results on standard output, and everything else on standard error."""

import io
import os
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from functools import cache, partial

from gnaredge._cli.parser import as_flags, build_parser
from gnaredge._tools.advice import message_of
from gnaredge.errors import GNAREdgeError, GNAREdgeWarning


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status: 2 for bad input."""
    sys.stdout = sys.stdout or io.StringIO()  # It is None if the shell has closed it.
    # A stream that lacks a character shows its code rather than stopping the command.
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    try:
        try:
            arguments = build_parser().parse_args(argv)
            _run(arguments)
        finally:
            sys.stdout.flush()
        for remark in getattr(arguments, "remarks", []):
            _say("note", remark)
    except GNAREdgeError as error:
        _say("error", error)
        return 2
    except MemoryError:
        _say("error", "Out of memory. Keep fewer edges with --edges, or use fewer stages.")
        return 2
    except OSError as error:
        # Files have errors of their own, so this is standard output. Python would retry it on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if not isinstance(error, BrokenPipeError):  # A reader such as head has all it wants.
            _say("error", f"The output could not be written in full: {error.strerror}.")
            return 2
    except KeyboardInterrupt:
        return 130
    return 0


def _run(arguments: Namespace) -> None:
    # Imported here, so that --help does not wait for statsmodels.
    from gnaredge._cli import commands

    with warnings.catch_warnings():
        warnings.simplefilter("default", GNAREdgeWarning)
        warn_once = cache(partial(_say, "warning"))
        warnings.showwarning = lambda message, *_, **__: warn_once(message_of(message))
        getattr(commands, arguments.command)(arguments)


def _say(kind: str, message: str | Exception) -> None:
    with suppress(OSError):  # Standard error may be on the same full disk.
        print(f"gnaredge: {kind}: {as_flags(message_of(message))}", file=sys.stderr)
