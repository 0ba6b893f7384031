"""Measure, and rewrite docs/performance.md.

Run: python -m benchmarks.performance [SECTION ...]

Naming sections repeats only those, and takes the others from the last run.
"""

import argparse
import json
from pathlib import Path

from benchmarks import cluster, leadlag, reading
from benchmarks.performance import cases, page

ROOT = Path(__file__).parents[2]
LAST_RUN = ROOT / "build" / "performance.json"

SIZES = [(40_000, 90), (100_000, 90), (400_000, 90), (1_000_000, 90), (10_000_000, 90)]
SIZES += [(20_000, 500), (20_000, 5_000)]
SLOW = {"skip": ["stage 3"]}  # It takes minutes on the large well-connected graphs.
# Each network, and one a tenth of its size with the same mean degree.
NETWORKS = {
    "random": ({"edges": 100_000, "nodes": 3_000} | SLOW, {"edges": 10_000, "nodes": 300}),
    "hubs": (
        {"edges": 100_000, "nodes": 3_000, "kind": "hubs"} | SLOW,
        {"edges": 10_000, "nodes": 300, "kind": "hubs"},
    ),
    "grid": tuple({"edges": edges, "kind": "grid"} for edges in (100_000, 10_000)),
    "long": tuple({"edges": 2_000, "nodes": 300, "periods": n} for n in (5_000, 500)),
}


def growth():
    return [
        {"edges": k, "periods": t} | cases.isolated(cases.task, "fit", edges=k, periods=t)
        for k, t in SIZES
    ]


def tasks():
    return {
        name: [cases.isolated(cases.every_task, **shape) for shape in shapes]
        for name, shapes in NETWORKS.items()
    }


SECTIONS = {
    "race": lambda: cases.isolated(cases.race),
    "growth": growth,
    "tasks": tasks,
    "reading": lambda: reading.measure(repeats=2),
    "leadlag": leadlag.measure,
    "cluster": cluster.measure,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("sections", nargs="*", metavar="SECTION", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections
    if unknown := set(chosen) - set(SECTIONS):
        parser.error(f"there is no section {unknown.pop()}")
    found = json.loads(LAST_RUN.read_text()) if chosen and LAST_RUN.exists() else {}
    LAST_RUN.parent.mkdir(exist_ok=True)
    for section in chosen or SECTIONS:
        found[section] = SECTIONS[section]()
        LAST_RUN.write_text(json.dumps(found, indent=1))
    if absent := [section for section in SECTIONS if section not in found]:
        parser.exit(message=f"The page is not written until these are measured: {absent}\n")
    (ROOT / "docs" / "performance.md").write_text(page.render(**found), "utf-8")
