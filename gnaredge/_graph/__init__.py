"""A graph as arrays of node numbers: the edge list, its measures, and random draws."""
