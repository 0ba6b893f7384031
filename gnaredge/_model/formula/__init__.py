"""Models from a formula and a long table.

patsy splits the formula into terms and chooses their contrasts. Each factor is evaluated here, on
its variables' own shape, so that one that varies by period alone is never expanded to every edge.
"""
