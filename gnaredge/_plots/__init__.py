"""Figures: pandas objects and arrays in, a matplotlib figure out.

Import these modules inside the function that draws, so that fitting never loads matplotlib.
"""
