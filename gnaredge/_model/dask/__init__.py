"""Fit a panel that stays on Dask.

`stream` runs a function on windows of periods; `scan` checks the values and takes their moments;
`model_data` estimates and forecasts. Dask itself is imported only once such a panel is met.
"""
