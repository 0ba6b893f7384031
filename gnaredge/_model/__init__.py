"""The statsmodels face: model, results, formulas, forecasts, diagnostics and storage."""
