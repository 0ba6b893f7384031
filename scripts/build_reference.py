"""Build the API reference from the docstrings: python scripts/build_reference.py FOLDER."""

import importlib
import inspect
import sys
import types
from pathlib import Path

import pdoc
import pdoc.doc
import pdoc.render

import gnaredge

# Users meet these only as return values, so the package does not export them.
RETURNED = {
    "Prediction": "forecast.prediction",
    "Comparison": "evaluation.comparison",
    "OrderSelection": "evaluation.order",
    "NetworkACF": "evaluation.acf",
    "AutoForecaster": "evaluation.autoselect.forecaster",
    "ResidualTest": "diagnostics.residual_test",
    "DependenceTest": "diagnostics.residual_test",
    "LazyPanel": "lazy",
}


def flattened(cls):
    """Return a stand-in for a class, with the members that it inherits within this package."""
    members = {}
    for base in reversed(cls.__mro__):
        if base.__module__.startswith("gnaredge"):
            own = vars(base).items()
            members |= {k: v for k, v in own if k == "__init__" or not k.startswith("_")}
    if cls.__name__ not in gnaredge.__all__ or cls.__name__ == "GNAREdgeResults":
        members.pop("__init__", None)
    return type(cls.__name__, (), members | {"__doc__": cls.__doc__, "__module__": "reference"})


def main(folder):
    page = types.ModuleType("reference", gnaredge.__doc__)
    found = {name: getattr(gnaredge, name) for name in gnaredge.__all__}
    for name, home in RETURNED.items():
        found[name] = getattr(importlib.import_module(f"gnaredge.{home}"), name)
    modules = {}
    for name, member in found.items():
        if inspect.ismodule(member):
            modules[member.__name__] = pdoc.doc.Module(member)
        else:
            setattr(page, name, flattened(member) if inspect.isclass(member) else member)
    page.__name__, page.__all__ = "gnaredge", [name for name in found if hasattr(page, name)]
    modules = {"gnaredge": pdoc.doc.Module(page), **modules}
    pdoc.render.configure(docformat="numpy", show_source=False, search=False)
    for name, module in modules.items():
        path = folder / f"{name.replace('.', '/')}.html"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(pdoc.render.html_module(module, modules), "utf-8")
    print(f"Open {folder / 'gnaredge.html'}")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
