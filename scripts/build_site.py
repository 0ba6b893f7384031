"""Build the manual, the notebooks and the reference as one site.

Run with ``python scripts/build_site.py [FOLDER]``; the default is site/. The pages keep their
places in the repository, so their links work in both.
"""

import importlib
import inspect
import shutil
import sys
import tempfile
from pathlib import Path

from sphinx.cmd.build import build_main

import gnaredge

ROOT = Path(__file__).resolve().parents[1]
CREDIT = "gnaredge/datasets/README.md"
# In reading order. A page or a notebook that is left out fails the build.
MANUAL = {
    "Tasks": ["/notebooks/quickstart", "routine", "nowcasting", "gravity"],
    "Notebooks": [
        f"/notebooks/{name}" for name in ("paper", "forecast", "formulas", "bias", "nodes")
    ],
    "Models": ["choosing", "data", "network", "model", "formulas", "poisson"],
    "Using a fit": ["inference", "diagnostics", "comparison", "forecasting", "scenarios"],
    "Tools": ["command-line", "large-data", "saved-format", "from-r"],
    "Methods and evidence": ["methods", "results", "replication"],
    "Development": ["architecture", "benchmarks"],
}
# Members that a model or its results take over from statsmodels, and that users call.
INHERITED = {"bse", "conf_int", "cov_params", "f_test", "pvalues", "t_test", "tvalues", "wald_test"}


def toctree(entries, **options):
    lines = [f"   :{option}: {value}".rstrip() for option, value in options.items()]
    return "\n".join([".. toctree::", *lines, "", *(f"   {entry}" for entry in entries), "", ""])


def heading(text, rule="="):
    return f"{text}\n{rule * len(text)}\n\n"


def public_objects():
    """Return each public class and function once, by module, under its shortest name."""
    members = {name: getattr(gnaredge, name) for name in gnaredge.__all__}
    modules = [gnaredge, *filter(inspect.ismodule, members.values())]
    modules.append(importlib.import_module("gnaredge.regression_table"))
    found = {}
    for module in modules:
        for name in module.__all__:
            member = getattr(module, name)
            if not inspect.ismodule(member):
                found.setdefault(member, (module.__name__, name))
    return found


def documented_members(cls):
    def is_ours(name):
        owner = next((base for base in cls.__mro__ if name in vars(base)), object)
        return owner.__module__.startswith("gnaredge") or name in INHERITED

    return [name for name in dir(cls) if not name.startswith("_") and is_ours(name)]


def write_reference(folder):
    folder.mkdir()
    sections = {"Classes": [], "Functions": [], "Returned objects": []}
    errors = heading("Errors and warnings") + ".. currentmodule:: gnaredge\n\n"
    for member, (module, name) in public_objects().items():
        page = heading(name) + f".. currentmodule:: {module}\n\n"
        if not inspect.isclass(member):
            section = "Functions"
            page += f".. autofunction:: {name}\n"
        elif issubclass(member, Exception):
            errors += f".. autoexception:: {name}()\n   :show-inheritance:\n\n"
            continue
        else:
            is_returned = module != "gnaredge" or name.endswith(("Results", "Imputation"))
            section = "Returned objects" if is_returned else "Classes"
            page += f".. autoclass:: {name}{'()' * is_returned}\n"
            if members := documented_members(member):
                page += f"   :members: {', '.join(members)}\n"
        (folder / f"{module}.{name}.rst").write_text(page, "utf-8")
        sections[section].append(f"{module}.{name}")
    (folder / "errors.rst").write_text(errors, "utf-8")
    index = heading("Reference") + ".. currentmodule:: gnaredge\n\n"
    for title, pages in sections.items():
        names = "".join(f"   {page.removeprefix('gnaredge.')}\n" for page in pages)
        index += heading(title, "-") + f".. autosummary::\n   :nosignatures:\n\n{names}\n"
        index += toctree(pages, hidden="", caption=title)
    (folder / "index.rst").write_text(index + toctree(["errors"], maxdepth=1), "utf-8")


def write_sources(folder):
    shutil.copytree(ROOT / "docs", folder / "docs")
    shutil.copytree(ROOT / "notebooks", folder / "notebooks", ignore=shutil.ignore_patterns(".*"))
    shutil.copy(ROOT / "CHANGELOG.md", folder)
    shutil.copy(ROOT / "LICENSE", folder)
    (folder / CREDIT).parent.mkdir(parents=True)
    credit = (ROOT / CREDIT).read_text("utf-8")
    (folder / CREDIT).write_text(f"---\norphan: true\n---\n{credit}", "utf-8")
    write_reference(folder / "reference")

    parts = (toctree(pages, maxdepth=1, caption=title) for title, pages in MANUAL.items())
    (folder / "docs/index.rst").write_text(heading("Manual") + "".join(parts), "utf-8")
    top = toctree(["docs/index", "reference/index", "CHANGELOG"], hidden="")
    readme = (ROOT / "README.md").read_text("utf-8")
    (folder / "index.md").write_text(f"{readme}\n```{{eval-rst}}\n{top}```\n", "utf-8")


def main(site):
    with tempfile.TemporaryDirectory() as scratch:
        sources = Path(scratch, "sources")
        write_sources(sources)
        # myst-nb leaves its working files beside the output.
        built = Path(scratch, "html")
        options = ["--fail-on-warning", "--quiet", "--conf-dir", str(ROOT / "scripts/site")]
        status = build_main([*options, str(sources), str(built)])
        shutil.copytree(built, site, dirs_exist_ok=True, ignore=shutil.ignore_patterns(".*"))
    if not status:
        print(f"Open {site / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main(Path(sys.argv[1]) if sys.argv[1:] else ROOT / "site"))
