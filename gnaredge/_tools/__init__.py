"""Argument checks, limits, threads, file writing and type aliases that every layer uses."""
