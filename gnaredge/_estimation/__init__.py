"""From a list of terms to coefficients, covariances and dynamics, on arrays."""
