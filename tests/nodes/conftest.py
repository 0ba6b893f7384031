import pytest

from tests.nodes.by_rule import simulated


@pytest.fixture(scope="module")
def data():
    """Positive series on 20 edges, loops included, and on 7 of their 9 nodes."""
    edges, nodes = simulated(seed=3, n_nodes=9, n_edges=20, periods=60)
    return 10 + edges, 20 + nodes.iloc[:, [6, 0, 2, 3, 8, 5, 1]]
