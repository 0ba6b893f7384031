import pandas as pd
import pytest

from gnaredge import GNAREdge
from gnaredge.errors import FormulaError


def test_effects_after_a_bar_are_refused_with_our_spelling():
    table = pd.DataFrame({"t": range(6), "a": "A", "b": "B", "v": [1.0, 3, 2, 5, 4, 7], "z": 0.5})
    with pytest.raises(FormulaError, match=r"add edge_effects\(\)"):
        GNAREdge.from_formula("v ~ own(1) + z | a", table, time="t", source="a", target="b")
