"""Tests and tables of a fit's residuals."""

from gnaredge.diagnostics.residual_test import DependenceTest, ResidualTest

__all__ = ["DependenceTest", "ResidualTest"]
