"""Fit a panel that stays on Dask.

`stream` runs a function on windows of periods; `survey` checks the values and learns the transform;
`model_data` estimates and forecasts. Dask itself is imported only once such a panel is met.
"""
