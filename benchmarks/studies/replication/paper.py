"""The designs and the published figures of Mantziou, Cucuringu, Meirinhos and Reinert (2023)."""

from dataclasses import dataclass

import pandas as pd

REPETITIONS = 50
BURN = 50
FAMILIES = ("Erdős–Rényi", "block model", "dot product")


@dataclass(frozen=True)
class Regime:
    """True coefficients (β by lag, then stage), and the size of the panel drawn with them."""

    alpha: tuple[float, ...]
    beta: tuple[tuple[float, ...], ...]
    nodes: int = 20
    periods: int = 200

    @property
    def lags(self) -> int:
        return len(self.alpha)

    @property
    def stages(self) -> list[int]:
        return [len(by_stage) for by_stage in self.beta]

    @property
    def truth(self) -> pd.Series:
        """The coefficients under the names, and in the order, that a fit gives them."""
        values = {}
        for lag, (alpha, by_stage) in enumerate(zip(self.alpha, self.beta, strict=True), 1):
            values[f"alpha.L{lag}"] = alpha
            values |= {f"beta.L{lag}.S{stage}": beta for stage, beta in enumerate(by_stage, 1)}
        return pd.Series(values)


_THREE_LAGS = (0.2, 0.4, -0.6)
_FOUR_LAGS = (-0.6, -0.4, -0.2, -0.1)
REGIMES = {
    "1": Regime((0.2,), ((0.3,),)),
    "2": Regime((0.2,), ((0.3, 0.4),)),
    "3": Regime(_THREE_LAGS, ((0.2,), (0.1,), (-0.2,))),
    "4": Regime(_THREE_LAGS, ((0.3, 0.1), (0.1, 0.1), (-0.2, 0.3))),
    "5": Regime(_THREE_LAGS, ((0.3, 0.4), (), ())),
    "large 1": Regime(_FOUR_LAGS, ((0.2,), (0.1,), (0.3,), (0.05,)), 86, 90),
    "large 2": Regime(_FOUR_LAGS, ((0.4, -0.4), (0.3, -0.4), (0.5, -0.3), (0.05, -0.1)), 86, 90),
}

# Where the paper gives a count of edges for a nominal density, by (nodes, density).
EDGE_COUNTS = {(20, 0.4): 168, (86, 0.9): 6858}

# By (regime, parameter): coverage and RMSE for each of FAMILIES in turn.
ESTIMATION = {
    ("1", "alpha.L1"): ((1.00, 0.004), (0.96, 0.005), (0.94, 0.005)),
    ("1", "beta.L1.S1"): ((0.94, 0.03), (0.90, 0.03), (0.92, 0.03)),
    ("2", "alpha.L1"): ((1.00, 0.004), (0.96, 0.005), (0.94, 0.005)),
    ("2", "beta.L1.S1"): ((0.94, 0.03), (0.88, 0.03), (0.90, 0.03)),
    ("2", "beta.L1.S2"): ((0.94, 0.04), (0.96, 0.04), (0.92, 0.03)),
    ("3", "alpha.L1"): ((1.00, 0.004), (0.98, 0.003), (0.94, 0.004)),
    ("3", "beta.L1.S1"): ((0.96, 0.02), (0.94, 0.02), (0.94, 0.02)),
    ("3", "alpha.L2"): ((0.98, 0.003), (0.94, 0.004), (0.98, 0.004)),
    ("3", "beta.L2.S1"): ((0.96, 0.02), (0.98, 0.02), (0.92, 0.02)),
    ("3", "alpha.L3"): ((0.98, 0.004), (0.96, 0.004), (0.90, 0.005)),
    ("3", "beta.L3.S1"): ((0.96, 0.02), (0.98, 0.02), (0.92, 0.02)),
    ("4", "alpha.L1"): ((1.00, 0.004), (0.98, 0.003), (0.94, 0.004)),
    ("4", "beta.L1.S1"): ((0.98, 0.02), (0.94, 0.02), (0.94, 0.02)),
    ("4", "beta.L1.S2"): ((0.94, 0.05), (0.94, 0.05), (0.96, 0.04)),
    ("4", "alpha.L2"): ((0.98, 0.003), (0.94, 0.004), (0.98, 0.004)),
    ("4", "beta.L2.S1"): ((0.96, 0.02), (0.96, 0.02), (0.92, 0.02)),
    ("4", "beta.L2.S2"): ((0.94, 0.06), (0.92, 0.05), (0.92, 0.06)),
    ("4", "alpha.L3"): ((0.98, 0.004), (0.96, 0.004), (0.92, 0.005)),
    ("4", "beta.L3.S1"): ((0.92, 0.02), (0.96, 0.02), (0.98, 0.02)),
    ("4", "beta.L3.S2"): ((0.98, 0.04), (0.98, 0.05), (0.98, 0.05)),
    ("5", "alpha.L1"): ((1.00, 0.004), (1.00, 0.003), (0.96, 0.004)),
    ("5", "beta.L1.S1"): ((0.94, 0.02), (0.90, 0.02), (0.96, 0.02)),
    ("5", "beta.L1.S2"): ((0.98, 0.03), (0.92, 0.03), (0.92, 0.03)),
    ("5", "alpha.L2"): ((0.98, 0.003), (0.92, 0.004), (0.98, 0.004)),
    ("5", "alpha.L3"): ((0.98, 0.004), (0.94, 0.004), (0.88, 0.005)),
}

# By (regime, parameter): the estimate and its 95 % interval, from a single panel.
LARGE = {
    ("large 1", "alpha.L1"): (-0.59, -0.60, -0.59),
    ("large 1", "beta.L1.S1"): (0.19, 0.14, 0.23),
    ("large 1", "alpha.L2"): (-0.4, -0.40, -0.39),
    ("large 1", "beta.L2.S1"): (0.11, 0.06, 0.16),
    ("large 1", "alpha.L3"): (-0.19, -0.20, -0.19),
    ("large 1", "beta.L3.S1"): (0.33, 0.28, 0.38),
    ("large 1", "alpha.L4"): (-0.1, -0.10, -0.09),
    ("large 1", "beta.L4.S1"): (0.05, 0.005, 0.09),
    ("large 2", "alpha.L1"): (-0.6, -0.605, -0.6007),
    ("large 2", "beta.L1.S1"): (0.38, 0.33, 0.43),
    ("large 2", "beta.L1.S2"): (-0.43, -0.63, -0.22),
    ("large 2", "alpha.L2"): (-0.4, -0.40, -0.39),
    ("large 2", "beta.L2.S1"): (0.24, 0.19, 0.29),
    ("large 2", "beta.L2.S2"): (-0.51, -0.75, -0.27),
    ("large 2", "alpha.L3"): (-0.2, -0.20, -0.19),
    ("large 2", "beta.L3.S1"): (0.48, 0.43, 0.53),
    ("large 2", "beta.L3.S2"): (-0.41, -0.65, -0.17),
    ("large 2", "alpha.L4"): (-0.1, -0.10, -0.09),
    ("large 2", "beta.L4.S1"): (0.049, 0.003, 0.09),
    ("large 2", "beta.L4.S2"): (-0.13, -0.33, 0.07),
}

RANKING = ("gnar-edge", "no-neighbors", "ar", "hlag", "restricted-var")

# Mean Hamming distance on Erdős–Rényi graphs, by nodes and then rewiring probability.
HAMMING = {
    20: {0.05: 0.067, 0.1: 0.12, 0.15: 0.17, 0.2: 0.21},
    86: {0.05: 0.018, 0.1: 0.037, 0.15: 0.054, 0.2: 0.07},
}

PAYMENTS = {
    "nodes": 90,
    "edges": 7152,
    "months": 91,
    "kept": 801,
    "clustering": 0.2,
    "random_clustering": 0.1,
    "mean_path": 2.3,
    "random_mean_path": 2.0,
    "lags": 8,
    "stages": 1,
    "gnar-edge": 0.8412,
    "ar": 0.9433,
    "best_ar": 0.9365,
    "best_ar_lags": 2,
    "full": 1.3864,
    "shapiro": 0.78,
}
