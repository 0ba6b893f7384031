"""From the arguments of a model to its data: specification, covariates, formulas and Dask."""
