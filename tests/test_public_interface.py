"""What is public is a promise: it may grow, but nothing in public_interface.json may go or narrow.

To record additions, run ``python -m tests.test_public_interface``. It refuses to record a loss.
"""

import dataclasses
import dis
import importlib
import inspect
import json
import pkgutil
import subprocess
import sys
from functools import cached_property
from pathlib import Path

import pytest

import gnaredge
from gnaredge._cli.parser import build_parser

RECORD = Path(__file__).with_name("public_interface.json")
KINDS = {
    inspect.Parameter.POSITIONAL_ONLY: "positional",
    inspect.Parameter.POSITIONAL_OR_KEYWORD: "either",
    inspect.Parameter.VAR_POSITIONAL: "*",
    inspect.Parameter.KEYWORD_ONLY: "keyword",
    inspect.Parameter.VAR_KEYWORD: "**",
}


def parameters(function):
    """Describe each parameter as "name kind", then its default if it has one."""
    return [
        f"{p.name} {KINDS[p.kind]}" + ("" if p.default is p.empty else f" {p.default!r}")
        for p in inspect.signature(function).parameters.values()
        if p.name not in ("self", "cls")
    ]


def members(name, cls):
    """Describe what this package defines on a class. What statsmodels adds varies by version."""
    ours = [base for base in cls.__mro__ if base.__module__.startswith("gnaredge")]
    found = {name: "class"}
    if issubclass(cls, Exception):
        return found | {f"{name} is {base.__name__}": "base" for base in cls.__mro__[1:-2]}
    if name in gnaredge.__all__ and not name.endswith("Results"):
        found[name] = parameters(cls.__init__)
    fields = dataclasses.fields(cls) if dataclasses.is_dataclass(cls) else ()
    attributes = [field.name for field in fields]
    for base in ours:
        if inspect.isfunction(vars(base).get("__init__")):
            attributes += assigned_by(base.__init__)
    found |= {f"{name}.{key}": "attribute" for key in attributes}
    for key in {key for base in ours for key in vars(base)}:
        static = inspect.getattr_static(cls, key)
        plain = isinstance(static, property | cached_property) or not callable(getattr(cls, key))
        if not key.startswith("_"):
            found[f"{name}.{key}"] = "attribute" if plain else parameters(getattr(cls, key))
    return {key: value for key, value in found.items() if "._" not in key}


def assigned_by(function):
    return [op.argval for op in dis.get_instructions(function) if op.opname == "STORE_ATTR"]


def public_modules():
    for module in pkgutil.walk_packages(gnaredge.__path__, "gnaredge."):
        if "._" not in module.name:
            yield importlib.import_module(module.name)


def python_interface():
    """Describe each object once, under its short name, and list the other places that hold it."""
    public, found = {name: getattr(gnaredge, name) for name in gnaredge.__all__}, {}
    for module in public_modules():
        prefix = module.__name__.removeprefix("gnaredge.")
        for key in module.__all__:
            if prefix in ("datasets", "errors", "graphs"):
                public[f"{prefix}.{key}"] = getattr(module, key)
            else:
                public[key], found[f"{prefix}.{key}"] = getattr(module, key), "home"
    for name, value in public.items():
        if inspect.isclass(value):
            found |= members(name, value)
        else:
            found[name] = "module" if inspect.ismodule(value) else parameters(value)
    return found


def command_line():
    """Describe each command and flag, from the calls that build the parser."""
    found, command = {}, ["gnaredge"]

    def trace(frame, event, result):
        if event != "return":
            return
        if frame.f_code.co_name == "add_parser":
            command[1:] = [frame.f_locals["name"]]
            found[" ".join(command)] = "command"
        elif frame.f_code.co_name == "add_argument" and result.dest != "help":
            takes = "switch" if result.nargs == 0 else "value"
            needed = "required" if result.required else f"default {result.default!r}"
            for flag in result.option_strings or [result.metavar]:
                found[" ".join([*command, flag])] = f"{takes}, {needed}"

    before = sys.getprofile()
    sys.setprofile(trace)
    try:
        build_parser()
    finally:
        sys.setprofile(before)
    return found


def interface():
    return dict(sorted((python_interface() | command_line()).items()))


def narrowings(old, new):
    """List the ways in which a call that suits the `old` parameters may fail or change."""
    now = {name: (at, rest) for at, (name, *rest) in enumerate(p.split(" ", 2) for p in new)}
    for place, (name, kind, *default) in enumerate(p.split(" ", 2) for p in old):
        if name not in now:
            yield f"{name} is gone"
            continue
        at, (new_kind, *new_default) = now.pop(name)
        if new_kind not in (kind, "either"):
            yield f"{name} is passed differently"
        elif kind in ("positional", "either") and at != place:
            yield f"{name} has moved"
        if default and new_default != default:
            yield f"{name} has lost its default"
    for name, (_, (kind, *default)) in now.items():
        if not default and kind not in ("*", "**"):
            yield f"{name} is new and required"


def losses(recorded, current):
    found = []
    for name, old in recorded.items():
        new = current.get(name)
        if isinstance(old, list) and isinstance(new, list):
            found += [f"{name}: {how}" for how in narrowings(old, new)]
        elif new != old:
            found.append(f"{name}: was {old}, is {new or 'gone'}")
    return found


def recorded():
    return json.loads(RECORD.read_text("utf-8"))


def test_nothing_public_is_removed_or_narrowed():
    assert losses(recorded(), interface()) == []


def test_every_addition_is_recorded():
    known = recorded()
    added = [name for name, value in interface().items() if known.get(name) != value]
    assert not added, "Make these private, or run python -m tests.test_public_interface"


@pytest.mark.parametrize(
    ("changed", "loss"),
    [
        (lambda a, b=1, *, c=2: 0, None),
        (lambda a=0, b=1, c=2, d=3, *, e=4: 0, None),
        (lambda a, b=1: 0, "c is gone"),
        (lambda x, b=1, *, c=2: 0, "a is gone"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b is passed differently"),
        (lambda a, /, b=1, *, c=2: 0, "a is passed differently"),
        (lambda a, b, *, c=2: 0, "b has lost its default"),
        (lambda a, b=1, *, c=3: 0, "c has lost its default"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_each_kind_of_narrowing_is_noticed(changed, loss):
    found = losses({"f": parameters(lambda a, b=1, *, c=2: 0)}, {"f": parameters(changed)})
    assert found[:1] == ([] if loss is None else [f"f: {loss}"])


def test_every_public_class_has_a_public_home():
    exported = [getattr(module, key) for module in public_modules() for key in module.__all__]
    assert [cls for cls in filter(inspect.isclass, exported) if "._" in cls.__module__] == []


def test_a_removed_name_is_noticed():
    current = interface()
    del current["GNAREdgeResults.bic"], current["gnaredge fit --lags"]
    assert len(losses(interface(), current)) == 2


def test_an_import_and_a_fit_load_neither_matplotlib_nor_dask():
    code = (
        "import sys, gnaredge;"
        "assert not {'matplotlib', 'dask', 'statsmodels'} & set(sys.modules);"
        "res = gnaredge.GNAREdge(gnaredge.datasets.load_flights().iloc[:40, :30]).fit();"
        "str(res.summary()), res.get_forecast(2).conf_int();"
        "assert not {'matplotlib', 'dask'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


if __name__ == "__main__":
    current = interface()
    if lost := losses(recorded(), current):
        sys.exit("\n".join(["Not recorded, because programs depend on these:", *lost]))
    lines = (f" {json.dumps(name)}: {json.dumps(value)}" for name, value in current.items())
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n", "utf-8")
