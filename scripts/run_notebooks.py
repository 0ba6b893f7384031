"""Execute the notebooks in this interpreter, and fail on any error or warning.

python scripts/run_notebooks.py                  check them all, and change nothing
python scripts/run_notebooks.py --save forecast  rewrite the outputs of one
"""

import argparse
import os
import re
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError

ROOT = Path(__file__).resolve().parents[1]
NOTEBOOKS = {path.stem: path for path in sorted((ROOT / "notebooks").glob("*.ipynb"))}
CELL_SECONDS = 600
BLEMISHES = {
    "a path of this machine": re.escape(f"{ROOT}{os.sep}"),
    "an object's address": r" at 0x[0-9a-fA-F]+",
    "a progress bar": r"\d%\|",
}
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python"},
}


def kernel_environment() -> dict[str, str]:
    environment = {"OPENBLAS_NUM_THREADS": "1", **os.environ}
    # A backend set for the tests would keep the figures out of the notebook.
    environment.pop("MPLBACKEND", None)
    return environment


def execute(notebook: nbformat.NotebookNode, environment: dict[str, str]) -> None:
    # With no directories to search, "python3" is this interpreter, whatever kernels are installed.
    specs = KernelSpecManager(kernel_dirs=[])
    manager = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=specs)
    client = NotebookClient(
        notebook, manager, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True
    )
    with tempfile.TemporaryDirectory() as empty:
        if os.name == "posix":
            # Local sockets open no port, so the kernel does not warn about encryption.
            manager.transport, manager.ip = "ipc", os.path.join(empty, "kernel")
        client.execute(cwd=empty, env=environment, cleanup_kc=True)


def blemishes(notebook: nbformat.NotebookNode) -> Iterator[str]:
    """Yield what a saved notebook must not show."""
    for cell in notebook.cells:
        figures = set()
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            text = output.get("text") or data.get("text/plain", "")
            if output.get("name") == "stderr":
                yield f"Cell {cell.execution_count} wrote to standard error:\n{text}"
            for blemish, pattern in BLEMISHES.items():
                if re.search(pattern, text):
                    yield f"Cell {cell.execution_count} shows {blemish}:\n{text}"
            if figure := data.get("image/png"):
                if figure in figures:
                    yield f"Cell {cell.execution_count} draws a figure twice."
                figures.add(figure)


def check(path: Path, environment: dict[str, str], save: bool) -> list[str]:
    """Run one notebook and return its faults. It is saved only if it has none."""
    notebook = nbformat.read(path, as_version=4)
    try:
        execute(notebook, environment)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        return [str(error)]
    faults = list(blemishes(notebook))
    if save and not faults:
        notebook.metadata = nbformat.from_dict(METADATA)
        nbformat.write(notebook, path)
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(NOTEBOOKS)}; by default, all")
    parser.add_argument("--save", action="store_true", help="rewrite the outputs")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in NOTEBOOKS]:
        parser.error(f"there is no notebook {unknown[0]!r}; choose from {', '.join(NOTEBOOKS)}")
    environment, failed = kernel_environment(), False
    for name in options.names or NOTEBOOKS:
        start = time.perf_counter()
        faults = check(NOTEBOOKS[name], environment, options.save)
        outcome = "FAILED" if faults else "saved" if options.save else "ok"
        print(f"{name}: {outcome} in {time.perf_counter() - start:.0f} s", flush=True)
        for fault in faults:
            print(fault, file=sys.stderr)
        failed |= bool(faults)
    return int(failed)


if __name__ == "__main__":
    sys.exit(main())
