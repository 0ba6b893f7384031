"""`to_frame` is the regression that `fit` runs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gnaredge import GNAREdge
from gnaredge.errors import LimitError
from tests.by_hand import World, lag
from tests.dense import centred_mean
from tests.dense_neighbors import stage_matrix

WORLD = World(0.05)


def test_rows_are_the_usable_observations_by_time_source_and_target():
    frame = GNAREdge(WORLD.df, trend="c", exog={"price": WORLD.price}).to_frame()
    nbr = centred_mean(stage_matrix(WORLD.pairs, 1), WORLD.whole, WORLD.df)
    stacked = WORLD.regress([lag(WORLD.whole), lag(nbr), 1, WORLD.price])
    assert list(frame) == ["y", "alpha.L1", "beta.L1.S1", "const", "price"]
    assert frame.index.names == ["time", "source", "target"]
    assert_allclose(frame, np.column_stack([stacked.y, stacked.x]))
    for (time, *edge), value in frame["y"].iloc[::37].items():
        assert WORLD.df.loc[time, tuple(edge)] == value


def test_least_squares_on_the_frame_gives_the_fit():
    options = {"groups": WORLD.groups, "transform": ("log", "diff", "scale"), "seasonal": True}
    model = GNAREdge(WORLD.df, lags=[1, 3], exog=WORLD.fuel.rename("y"), **options)
    frame, res = model.to_frame(), model.fit()
    expected = sm.OLS(frame.iloc[:, 0], frame.iloc[:, 1:]).fit()
    pd.testing.assert_series_equal(res.params, expected.params, check_index_type=False)
    assert (frame.columns[0], len(frame)) == ("y_", res.nobs)


def test_a_frame_over_the_budget_is_refused(monkeypatch):
    model = GNAREdge(WORLD.df)
    monkeypatch.setenv("GNAREDGE_MEMORY_GB", "0.00002")
    with pytest.raises(LimitError, match="A frame of 14 edges"):
        model.to_frame()


@pytest.mark.filterwarnings("ignore:.* removed because of separation")
def test_poisson_gravity_recovers_the_elasticities_of_flows_with_zeros():
    pf = pytest.importorskip("pyfixest")
    rng = np.random.default_rng(0)
    pairs = pd.MultiIndex.from_tuples([(a, b) for a in range(25) for b in range(25) if a != b])
    distance, flows = rng.uniform(1, 8, len(pairs)), [np.zeros(len(pairs))]
    for _ in range(15):
        ends = sum(rng.normal(0, 0.4, 25)[pairs.get_level_values(end)] for end in (0, 1))
        flows.append(rng.poisson(np.exp(1 + 0.4 * np.log1p(flows[-1]) - np.log(distance) + ends)))
    df, exog = pd.DataFrame(flows, columns=pairs), {"dist": pd.Series(np.log(distance), pairs)}
    frame = GNAREdge(df, stages=0, transform="log1p", exog=exog).to_frame()
    rows = frame.rename(columns={"alpha.L1": "own"}).assign(flow=np.expm1(frame["y"]).round())
    assert (rows["flow"] == 0).mean() > 0.2
    fit = pf.fepois("flow ~ own + dist | source^time + target^time", rows.reset_index())
    assert_allclose(fit.coef(), [0.4, -1], atol=0.05)
