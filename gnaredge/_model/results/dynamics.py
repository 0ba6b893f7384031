"""The fitted process."""

from functools import cached_property

import numpy as np

from gnaredge._estimation.stability import (
    STABLE_BELOW,
    paper_bound,
    proven_stability,
    quick_radius,
)
from gnaredge._model.process import GNAREdgeProcess
from gnaredge._model.results.inference import Inference


class DynamicsView(Inference):
    """The fitted process."""

    @cached_property
    def process(self) -> GNAREdgeProcess:
        """The fitted dynamics, with innovations of variance `sigma2`.

        It is on the transformed scale, and describes deviations from the part that constants,
        trends and covariates determine.

        Examples
        --------
        >>> from gnaredge import GNAREdge, datasets
        >>> res = GNAREdge(datasets.load_flights(), transform=("center", "scale")).fit()
        >>> res.process.is_stable()
        True
        """
        sigma = np.full((1, 1), np.sqrt(self.sigma2))
        return GNAREdgeProcess._of(self._problem.edges, self._dynamics, sigma)

    def _stability_notes(self) -> list[str]:
        stable = proven_stability(self._dynamics)
        if stable:
            return []
        if stable is not None:
            return [f"The fit is not stable, so shocks never die out. {self._cure()}"]
        found = quick_radius(self._dynamics)
        if found is None:
            return [
                "Stability was not checked, as that is slow for a model of this size. The paper's "
                f"bound, which suffices if under 1, is {paper_bound(self._dynamics):.3g}. "
                "Call process.is_stable()."
            ]
        radius, margin = found
        if radius + margin < STABLE_BELOW:
            return []
        size = f"about {radius:.2f}" if margin else f"{radius:.3f}"
        if radius - margin < STABLE_BELOW:
            return [
                f"The fit may not be stable: its spectral radius is {size}. "
                f"Call process.is_stable() to be sure. {self._cure()}"
            ]
        return [
            f"The fit is not stable: its spectral radius is {size}, so shocks never die out. "
            + self._cure()
        ]

    def _cure(self) -> str:
        problem = self._problem
        cures = ["alpha='shrunk'"] if problem.spec.alpha == "edge" else []
        if "diff" not in problem.transform.names:
            cures.append("transform=('diff', 'scale')")
        elif "scale" not in problem.transform.names:
            cures.append("'scale' after 'diff' in the transform")
        return f"Try {' or '.join(cures or ['fewer lags or stages'])}."
