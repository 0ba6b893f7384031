"""One model that `auto` may choose, as arguments of `GNAREdge` and as the text of a call."""

import json
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

_LINE = 78


@dataclass(frozen=True)
class Candidate:
    """`neighbor_lags` are those of `lags` with a stage 1 term. `dummies` is their period, or 0."""

    transform: tuple[str, ...]
    lags: tuple[int, ...] = (1,)
    neighbor_lags: tuple[int, ...] = ()
    constant: bool = False
    workdays: bool = False
    dummies: int = 0
    loss: Literal["squared", "huber"] = "squared"
    alpha: Literal["global", "shrunk"] = "global"

    def arguments(self) -> dict[str, Any]:
        """Return the keywords of `GNAREdge`, without those left at their default."""
        stages = [int(lag in self.neighbor_lags) for lag in self.lags]
        optional = {
            "alpha": self.alpha if self.alpha != "global" else None,
            "trend": "c" if self.constant else None,
            "seasonal": bool(self.dummies),
            "period": self.dummies,
            "workdays": self.workdays,
            "transform": list(self.transform),
        }
        return {
            "lags": len(self.lags) if self.lags[-1] == len(self.lags) else list(self.lags),
            "stages": stages if len(set(stages)) > 1 else stages[0],
            **{name: value for name, value in optional.items() if value},
        }

    def call(self, data: str, extra: Mapping[str, Any]) -> str:
        """Write the call that fits this model. `data` is the text of its first arguments."""
        lines = [f"    {data},"]
        for name, value in {**self.arguments(), **extra}.items():
            text = f"{name}={value if isinstance(value, bool) else json.dumps(value)},"
            if len(lines[-1]) + len(text) < _LINE:
                lines[-1] += f" {text}"
            else:
                lines += textwrap.wrap(
                    text, _LINE, initial_indent=" " * 4, subsequent_indent=" " * 8
                )
        loss = 'loss="huber"' if self.loss == "huber" else ""
        return "\n".join(["GNAREdge(", *lines, f").fit({loss})"])
