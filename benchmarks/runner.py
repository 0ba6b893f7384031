"""Run studies, and print their tables as Markdown. Progress goes to standard error."""

import argparse
import importlib
import pkgutil
import sys
import warnings
from contextlib import contextmanager
from dataclasses import dataclass

from benchmarks import studies

FIRST_RELEASE = "45ba635"


class Unavailable(Exception):
    """This machine lacks the data, package or commit that a measurement needs."""


@dataclass(frozen=True)
class Run:
    """What the command line asked for."""

    quick: bool = False
    against: str = FIRST_RELEASE

    def size(self, full, quick):
        """Choose between a full-size setting and the one for ``--quick``."""
        return quick if self.quick else full


def study_names():
    return [module.name for module in pkgutil.iter_modules(studies.__path__)]


@contextmanager
def skipping(name):
    """Report what is unavailable and carry on. Any other failure stops the run."""
    try:
        yield
    except Unavailable as error:
        print(f"Skipped {name}: {error}", file=sys.stderr)
    except ModuleNotFoundError as error:
        if "." in error.name:  # A module that has moved, and not an absent package.
            raise
        print(f"Skipped {name}: {error.name} is not installed.", file=sys.stderr)


def find_parts(name):
    """Return the parts of "study", or the one of "study.part", by their full names."""
    study = name.partition(".")[0]
    if study not in study_names():
        raise LookupError(f"there is no study {study!r}. Choose from {', '.join(study_names())}.")
    module = importlib.import_module(f"{studies.__name__}.{study}")
    parts = {f"{study}.{part.__name__}": part for part in module.PARTS}
    if name != study and name not in parts:
        raise LookupError(f"there is no part {name!r}. Choose from {', '.join(parts)}.")
    return parts if name == study else {name: parts[name]}


def main(arguments=None):
    from gnaredge.errors import DataWarning, ReadWarning

    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    add = parser.add_argument
    add("names", nargs="*", metavar="STUDY[.PART]", help=f"{', '.join(study_names())}; default all")
    add("--quick", action="store_true", help="run at a size that takes seconds and proves little")
    add("--against", default=FIRST_RELEASE, metavar="COMMIT", help="for side-by-side tables")
    add("--list", action="store_true", help="describe the parts, and run nothing")
    options = parser.parse_args(arguments)
    parts = {}
    for name in options.names or study_names():
        try:
            with skipping(name):
                parts |= find_parts(name)
        except LookupError as error:
            parser.error(str(error))
    for name, part in parts.items():
        if options.list:
            print(f"{name:30}", part.__doc__.splitlines()[0])
            continue
        print(f"Running {name}", file=sys.stderr)
        with skipping(name), warnings.catch_warnings():
            for category in DataWarning, ReadWarning:  # The real panels' gaps are known.
                warnings.simplefilter("ignore", category)
            for block in part(Run(options.quick, options.against)):
                print(block, end="\n\n", flush=True)
