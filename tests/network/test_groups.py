import random

import igraph
import numpy as np
import pandas as pd
import pytest

from gnaredge import datasets, find_groups, graphs
from gnaredge.errors import DataWarning, SpecificationError
from tests.leadlag_oracle import noise


def blocks():
    """Blocks of 16, 12, 8 and 6 nodes. Only the first and the last are linked."""
    probabilities = 0.8 * np.eye(4)
    probabilities[0, 3] = 0.1
    graph = graphs.block_model([16, 12, 8, 6], probabilities, seed=0)
    pairs = graph.get_edgelist()
    return pd.DataFrame(columns=pd.MultiIndex.from_tuples(pairs)), np.take(graph.vs["block"], pairs)


def test_planted_communities_are_found_largest_first():
    frame, ends = blocks()
    groups = find_groups(frame)
    assert groups.index.equals(frame.columns)
    # An edge between the two linked blocks goes with its less connected end, in the small block.
    assert groups.tolist() == ends[:, 1].tolist()


def test_fewer_groups_merge_the_communities_that_are_linked():
    frame, ends = blocks()
    assert find_groups(frame, n_groups=3).tolist() == (ends[:, 0] % 3).tolist()


@pytest.mark.parametrize("method", ["community", "leadlag"])
@pytest.mark.parametrize("n_groups", [1, 2, 9])
def test_the_groups_asked_for_do_not_depend_on_the_order_of_columns(method, n_groups):
    frame = noise(200, 30)
    groups = find_groups(frame, method=method, n_groups=n_groups)
    assert sorted(set(groups)) == list(range(n_groups))
    shuffled = frame.sample(frac=1, axis=1, random_state=0)
    shuffled.columns = pd.Index([f"{a}->{b}" for a, b in shuffled.columns])
    again = find_groups(shuffled, method=method, n_groups=n_groups)
    assert again.tolist() == groups.sample(frac=1, random_state=0).tolist()


def test_pythons_random_state_is_neither_used_nor_changed():
    frame, state = noise(200, 5), random.getstate()
    first = find_groups(frame)
    assert random.getstate() == state
    random.random()
    assert find_groups(frame).equals(first)


@pytest.mark.parametrize("n_groups", [2, 3, 4])
def test_groups_that_follow_each_other_are_found_leaders_first(n_groups):
    frame = noise(120, 300)
    signal = np.random.default_rng(1).normal(size=310)
    delay = np.arange(120) % n_groups
    frame += np.column_stack([signal[9 - d : 309 - d] for d in delay])
    groups = find_groups(frame.cumsum(), method="leadlag", n_groups=n_groups, transform="diff")
    assert len(set(zip(groups, delay, strict=True))) == groups.nunique() == n_groups
    assert (groups[delay == 0] == 0).all()
    assert (groups[delay == n_groups - 1] == n_groups - 1).all()


@pytest.mark.parametrize("method", ["community", "leadlag"])
@pytest.mark.parametrize("columns", [["a->a"], ["a->b", "b->a"]])
def test_groups_that_cannot_be_told_apart_give_a_warning(method, columns):
    with pytest.warns(DataWarning, match="only 1 can"):
        groups = find_groups(pd.DataFrame(1.0, range(9), columns), method=method, n_groups=3)
    assert (groups == 0).all()


def test_options_that_would_do_nothing_are_refused():
    with pytest.raises(SpecificationError, match="no effect"):
        find_groups(noise(5, 9), transform="diff")
    with pytest.raises(SpecificationError, match="Did you mean 'leadlag'"):
        find_groups(noise(5, 9), method="lead-lag")


def test_the_seed_holds_whatever_generator_igraph_has():
    flights, found = datasets.load_flights(), set()
    for state in range(3):
        igraph.set_random_number_generator(random.Random(state))
        found.add(tuple(find_groups(flights, seed=1)))
    assert len(found) == 1
