import threading

import numpy as np
import pytest

from gnaredge import GNAREdge
from gnaredge._estimation import design_matrix
from gnaredge._tools import parallel
from gnaredge.errors import SpecificationError
from tests import dense


@pytest.fixture(autouse=True)
def _threads_for_small_jobs(monkeypatch):
    monkeypatch.setattr(parallel, "_LEAST_CELLS", 0)
    monkeypatch.setattr(design_matrix, "_BLOCK_CELLS", 1)
    monkeypatch.setenv("GNAREDGE_THREADS", "3")


def test_results_come_back_in_order_from_other_threads():
    found = list(parallel.ordered_map(lambda i: (i, threading.get_ident()), range(100), 1))
    assert [i for i, _ in found] == list(range(100))
    assert threading.get_ident() not in {thread for _, thread in found}


@pytest.mark.parametrize(("alpha", "missing"), [("global", 0), ("global", 0.05), ("edge", 0.05)])
def test_the_number_of_threads_changes_no_digit(alpha, missing, monkeypatch):
    model = GNAREdge(dense.random_frame(0, 60, 900, 30, missing), None, 2, 2, alpha=alpha)
    threaded = model.fit("jackknife")
    residuals = threaded.resid
    monkeypatch.setenv("GNAREDGE_THREADS", "1")
    serial = model.fit("jackknife")
    np.testing.assert_array_equal(threaded.bse, serial.bse)
    np.testing.assert_array_equal(residuals, serial.resid)


def test_a_bad_thread_count_is_refused(monkeypatch):
    monkeypatch.setenv("GNAREDGE_THREADS", "many")
    with pytest.raises(SpecificationError, match="positive integer"):
        parallel.thread_count()
