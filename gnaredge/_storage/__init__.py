"""Saved fits, in the format that docs/saved-format.md describes."""
