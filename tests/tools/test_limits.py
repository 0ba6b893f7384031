import subprocess
import sys

import pytest

from gnaredge._tools.limits import memory_budget
from gnaredge.errors import SpecificationError

UNDER_A_CAP = """
import resource
import numpy as np, pandas as pd
from gnaredge import GNAREdge, errors

columns = pd.MultiIndex.from_arrays(np.divmod(np.arange(500_000), 1000))
frame = pd.DataFrame(np.broadcast_to(1.0, (1000, len(columns))), columns=columns, copy=False)
resource.setrlimit(resource.RLIMIT_AS, (3 * 10**9, 3 * 10**9))
try:
    GNAREdge(frame)
except errors.LimitError as error:
    print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs an enforced address-space limit")
@pytest.mark.slow
def test_a_memory_cap_lowers_the_budget():
    run = subprocess.run([sys.executable, "-c", UNDER_A_CAP], capture_output=True, text=True)
    assert "about 4 GB, over the memory budget of 1.5 GB" in run.stdout, run.stderr


@pytest.mark.parametrize("setting", ["lots", "0", "nan"])
def test_a_bad_budget_is_refused(monkeypatch, setting):
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", setting)
    with pytest.raises(SpecificationError, match="positive number"):
        memory_budget()
