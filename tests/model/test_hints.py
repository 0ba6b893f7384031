"""Words from other libraries lead to the option that means the same here."""

import pytest

from gnaredge import GNAREdge, compare, select_order
from gnaredge.errors import GNAREdgeError
from tests.dense import random_frame


@pytest.mark.parametrize(
    ("call", "hint"),
    [
        (lambda df: GNAREdge(df).fit("robust"), "Did you mean 'jackknife'"),
        (lambda df: GNAREdge(df).fit("HAC"), "cov_type='driscoll-kraay'"),
        (lambda df: GNAREdge(df, transform="diff,scale"), r"\('diff', 'scale'\)"),
        (lambda df: compare(df, steps=3), "Did you mean 'horizon'"),
        (lambda df: select_order(df, maxlags=4), "Did you mean 'maxlag'"),
    ],
)
def test_the_hint_names_the_intended_option(call, hint):
    with pytest.raises(GNAREdgeError, match=hint):
        call(random_frame())
