"""The joint distribution of one period's errors across edges, on plain arrays."""
