"""What the tests of residuals return."""

import html
import math
from dataclasses import dataclass, field

from scipy import special

__all__ = ["DependenceTest", "ResidualTest"]


@dataclass(frozen=True, repr=False)
class ResidualTest:
    """The outcome of a test.

    Attributes
    ----------
    name, null : str
        The test, and the hypothesis that a small p-value rejects.
    statistic, pvalue : float
    nobs : int
        The periods that the test used.
    df : int or None
        The degrees of freedom, if the statistic is chi-squared or F.
    df_denom : float or None
        The denominator's degrees of freedom, if the statistic is F.
    """

    name: str
    null: str
    statistic: float
    pvalue: float
    nobs: int
    df: int | None
    df_denom: float | None = field(default=None, kw_only=True)

    def __repr__(self) -> str:
        return f"{self._line()}\nNull hypothesis: {self.null} ({self.nobs:,} periods)."

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"

    def _line(self) -> str:
        df = "" if self.df is None else f", df = {degrees(self)}"
        return f"{self.name}: statistic = {self.statistic:.4f}{df}, {p_equals(self.pvalue)}"


@dataclass(frozen=True, repr=False)
class DependenceTest(ResidualTest):
    """Pesaran's CD test, whose `statistic` and two-sided `pvalue` these are, and a second test.

    Time effects force the sum behind CD, so that `pvalue` is then NaN.

    Attributes
    ----------
    shared_nodes : ResidualTest or None
        The test among edges that share a node. None if no two edges do.
    """

    shared_nodes: ResidualTest | None

    @property
    def joint_pvalue(self) -> float:
        """The two tests together, by Bonferroni's rule.

        CD counts only if it is positive, since seasonal effects push it below zero even when the
        innovations are independent.
        """
        pvalue = self.pvalue if self.statistic > 0 and not math.isnan(self.pvalue) else 1.0
        if self.shared_nodes is None:
            return pvalue
        return min(1.0, 2 * min(pvalue, self.shared_nodes.pvalue))

    def _line(self) -> str:
        if self.shared_nodes is None:
            return f"{super()._line()}\nShared nodes: no two edges share a node"
        together = f"Together: {p_equals(self.joint_pvalue)}"
        return f"{super()._line()}\n{self.shared_nodes._line()}\n{together}"


def p_equals(pvalue: float) -> str:
    """Write a p-value for a sentence."""
    if math.isnan(pvalue):
        return "no p-value"
    return "p < 0.0001" if pvalue < 1e-4 else f"p = {pvalue:.4f}"


def degrees(test: ResidualTest) -> str:
    """Write a test's degrees of freedom: none, one number, or the two of an F."""
    if test.df_denom is None:
        return str(test.df or "")
    return f"({test.df}, {test.df_denom:.1f})".replace(".0)", ")")


def as_chi2(pvalue: float, df: float, statistic: float) -> float:
    """Return the chi-squared statistic that has this p-value, or `statistic` if that underflows."""
    return float(special.chdtri(df, pvalue)) if pvalue > 1e-300 else statistic
