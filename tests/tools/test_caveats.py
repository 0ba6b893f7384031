import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest

import gnaredge
from gnaredge._tools.caveats import Caveat, foreign_warnings, warn, warn_of, withheld
from gnaredge.errors import DataWarning, GNAREdgeWarning, InferenceWarning


def test_only_a_caveat_with_a_category_warns():
    with pytest.warns(DataWarning) as caught:
        warn_of([Caveat("Quiet."), Caveat("Doubt.", "Cure.", category=DataWarning)])
    assert [str(each.message) for each in caught] == ["Doubt. Cure."]


def test_a_category_is_withheld_by_its_innermost_holder():
    with withheld() as outer, withheld(DataWarning) as inner:
        warn("data", DataWarning)
        warn("inference", InferenceWarning)
    assert [[each.text for each in held] for held in (inner, outer)] == [["data"], ["inference"]]


def test_withholding_in_one_thread_silences_no_other():
    entered, done = threading.Event(), threading.Event()

    def hold():
        with withheld() as held:
            entered.set()
            done.wait(30)
        return held

    with ThreadPoolExecutor(1) as pool:
        holding = pool.submit(hold)
        entered.wait(30)
        try:
            with pytest.warns(DataWarning, match="heard"):
                warn("heard", DataWarning)
        finally:
            done.set()
    assert holding.result() == []


def test_foreign_warnings_are_silenced_or_relayed():
    with foreign_warnings():
        warnings.warn("silenced", RuntimeWarning, stacklevel=1)
    with pytest.warns(GNAREdgeWarning, match="relayed"), foreign_warnings(relay=True):
        warnings.warn("relayed", RuntimeWarning, stacklevel=1)


def test_threads_that_run_auto_and_compare_leave_the_filters_alone():
    flights, before = gnaredge.datasets.load_flights().iloc[:50, :20], list(warnings.filters)

    def work(_):
        gnaredge.auto(flights, horizon=2).forecast(2)
        gnaredge.compare(flights, origins=2, models=[lambda df, steps: df.iloc[-steps:]])

    with ThreadPoolExecutor(3) as pool:
        list(pool.map(work, range(6)))
    assert warnings.filters == before
