import threading

import numpy as np
import pytest

from gnaredge import GNAREdge
from gnaredge._estimation import design_matrix
from gnaredge._operators import balls, later_stages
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


def test_a_job_with_large_temporaries_takes_fewer_threads():
    threads = parallel.ordered_map(lambda _: threading.get_ident(), range(100), 1, most_threads=1)
    assert set(threads) == {threading.get_ident()}


def test_balls_that_threads_build_equal_those_of_one_thread(monkeypatch):
    monkeypatch.setattr(later_stages, "LIST_ADVANTAGE", 0)
    monkeypatch.setattr(balls, "BLOCK_ROWS", 20)
    monkeypatch.setattr(balls, "OVERLAP_TERMS", 0)
    df = dense.random_frame(0, 150, 600, 12)
    threaded = GNAREdge(df, None, 1, 3).fit().params
    monkeypatch.setenv("GNAREDGE_THREADS", "1")
    np.testing.assert_allclose(threaded, GNAREdge(df, None, 1, 3).fit().params, rtol=1e-12)
