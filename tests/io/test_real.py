"""The four public files, against pandas and against each other."""

import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from gnaredge.errors import ReadError


def assert_matches(frame, table, source, target, value):
    dates = pd.to_datetime(
        table["Date"] if "Date" in table else table[["year", "month"]].assign(day=1)
    )
    expected = table.assign(at=dates).pivot(index="at", columns=[source, target], values=value)
    expected = expected.sort_index(axis=1)
    assert list(frame.columns) == list(expected.columns)
    assert list(frame.index) == list(expected.index)
    assert_array_equal(frame, expected)


def test_uk_payments_need_only_the_value(read, shared):
    path = shared / "data/uk_payments.csv.gz"
    frame = read(path, value="Value_GBP")
    assert (frame.shape, frame.notna().all().sum()) == ((35, 6034), 5088)
    assert_matches(frame, pd.read_csv(path), "Payer_SIC", "Payee_SIC", "Value_GBP")


def test_international_routes_need_only_the_value(read, shared):
    path = shared / "data/au_international_routes.csv"
    frame = read(path, value="n_passengers_in")
    assert_matches(frame, pd.read_csv(path), "origin_city", "dest_city", "n_passengers_in")


@pytest.mark.slow
def test_domestic_routes_match_pandas_and_the_publishers_workbook(read, shared):
    path, book = shared / "data/au_domestic_routes.csv", shared / "data/au_top_routes.xlsx"
    tidy = read(path, source="origin_airport", value="n_passengers")
    table = pd.read_csv(path).drop_duplicates()
    assert_matches(tidy, table, "origin_airport", "dest_airport", "n_passengers")
    with pytest.raises(ReadError, match="row 214 of sheet 'Top Routes', 'COVID19 No flights'"):
        read(book, value="Revenue Passengers")
    frame = read(book, value="Revenue Passengers", zero_values="COVID19 No flights")
    pd.testing.assert_frame_equal(frame.loc["2016":], tidy, check_exact=True)
