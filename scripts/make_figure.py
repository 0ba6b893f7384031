"""Draw docs/diagnostics.png from the bundled flights.

Run with ``python scripts/make_figure.py``.
"""

from pathlib import Path

from matplotlib.figure import Figure

import gnaredge

TARGET = Path(__file__).resolve().parents[1] / "docs" / "diagnostics.png"

if __name__ == "__main__":
    flights = gnaredge.datasets.load_flights()
    res = gnaredge.GNAREdge(flights, lags=[1, 2, 7], transform=("center", "scale")).fit()
    figure = res.plot_diagnostics(21, fig=Figure((9, 5.6), layout="constrained"))
    figure.savefig(TARGET, dpi=100, metadata={"Software": None}, pil_kwargs={"optimize": True})
