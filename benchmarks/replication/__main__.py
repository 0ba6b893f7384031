"""Rerun the paper's experiments and write docs/replication.md."""

import argparse
import os
import platform
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from types import ModuleType

import pandas as pd
from threadpoolctl import threadpool_limits

from benchmarks.replication import estimation, misspecification, page, paper, payments, prediction
from benchmarks.replication.markdown import Section

ROOT = Path(__file__).resolve().parents[2]
PAGE = ROOT / "docs" / "replication.md"
PAYMENTS = ROOT.parent / "shared" / "data" / "uk_payments.csv.gz"
SIMULATIONS = (estimation, prediction, misspecification)


def parse(arguments: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.replication", description=__doc__)
    parser.add_argument("--repetitions", type=int, default=paper.REPETITIONS, metavar="N")
    parser.add_argument("--payments", type=Path, metavar="FILE", help="the public release")
    parser.add_argument("--value", default="Value_GBP", help="its column of amounts")
    parser.add_argument(
        "--output",
        type=Path,
        metavar="FILE",
        help=f"by default the page, after {paper.REPETITIONS} repetitions and with payments; "
        "otherwise standard output",
    )
    parser.add_argument("--cache", type=Path, metavar="DIR", help="keep and reuse raw results")
    options = parser.parse_args(arguments)
    if options.repetitions < 2:
        parser.error("a Monte Carlo error needs at least 2 repetitions")
    if options.payments is not None and not options.payments.is_file():
        parser.error(f"there is no file {options.payments}")
    if options.output is not None and not options.output.parent.is_dir():
        parser.error(f"there is no directory {options.output.parent}")
    if options.payments is None and PAYMENTS.is_file():
        options.payments = PAYMENTS
    if options.output is None and options.payments and options.repetitions == paper.REPETITIONS:
        options.output = PAGE
    return options


def simulate(experiment: ModuleType, repetitions: int, cache: Path | None) -> pd.DataFrame:
    """Return an experiment's raw results, with their CPU time in ``attrs``."""
    name = experiment.__name__.rpartition(".")[2]
    file = None if cache is None else cache / f"{name}-{repetitions}.parquet"
    if file is not None and file.is_file():
        print(f"Reusing {file}", file=sys.stderr)
        return pd.read_parquet(file)
    print(f"Running {name}", file=sys.stderr)
    start = time.process_time()
    raw = experiment.run(repetitions)
    raw.attrs["seconds"] = time.process_time() - start
    if file is not None:
        file.parent.mkdir(parents=True, exist_ok=True)
        raw.to_parquet(file)
    return raw


def payments_section(path: Path | None, value: str) -> Section:
    if path is None:
        print("Skipping payments: name the file with --payments.", file=sys.stderr)
        return Section([], ["## UK payments", "Not run: name the file with `--payments`."])
    print("Running payments", file=sys.stderr)
    return payments.section(payments.run(path, value))


def main(arguments: Sequence[str] | None = None) -> None:
    options = parse(arguments)
    with threadpool_limits(1):
        # First, so that a wrong file or column fails before the long part.
        real = payments_section(options.payments, options.value)
        raws = {each: simulate(each, options.repetitions, options.cache) for each in SIMULATIONS}
    sections = [*(each.section(raw) for each, raw in raws.items()), real]
    seconds = sum(raw.attrs["seconds"] for raw in raws.values())
    machine = f"{platform.system()}, {platform.machine()}, {os.cpu_count()} cores in all"
    text = page.render(sections, options.repetitions, seconds, machine)
    if options.output is None:
        print(text, end="")
    else:
        options.output.write_text(text, encoding="utf-8")
        print(f"Wrote {options.output}", file=sys.stderr)


if __name__ == "__main__":
    main()
