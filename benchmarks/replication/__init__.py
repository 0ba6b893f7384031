"""Rerun the experiments of the GNAR-edge paper, and write docs/replication.md.

Run with ``python -m benchmarks.replication``. Each experiment is a module whose ``run`` returns one
table of raw results, and whose ``section`` turns that table into findings and Markdown.
"""
