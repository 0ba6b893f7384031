"""A process with known coefficients: its recursion, its stability, and draws of them."""
