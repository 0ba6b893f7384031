"""Edge lists, neighbour operators, lead-lag scores and random graphs, on arrays."""
