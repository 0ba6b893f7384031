"""Tests and tables of a fit's residuals."""

from gnaredge.diagnostics.break_test import BreakTest
from gnaredge.diagnostics.residual_test import DependenceTest, ResidualTest

__all__ = ["BreakTest", "DependenceTest", "ResidualTest"]
