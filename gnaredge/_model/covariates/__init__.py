"""Deterministic terms, covariates and groups: from labelled input to arrays for the estimators."""
