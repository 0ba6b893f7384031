"""Validation from cross-products, against refitting by hand."""

import numpy as np
import statsmodels.api as sm
from numpy.testing import assert_allclose

from gnaredge._data.panel import read_panel
from gnaredge.evaluation.autoselect._menu import Menu, candidate_of
from gnaredge.evaluation.autoselect._sample import draw
from gnaredge.evaluation.autoselect._search import best_average
from gnaredge.evaluation.autoselect._trial import Trial
from tests.dense import random_frame

DF = 60 + random_frame(periods=30).cumsum()
SAMPLE = draw(read_panel(DF), np.random.default_rng(0))
TOUCH = np.array([[e != f and bool({*e} & {*f}) for f in DF.columns] for e in DF.columns])
MEAN = TOUCH / TOUCH.sum(axis=1, keepdims=True)


def errors_of(transform, **options):
    trial = Trial(SAMPLE, Menu(transform, ((1, 2, 3),), ((1, 2),), workdays=True, dummies=4))
    errors = trial.errors(candidate_of(transform, (1, 3), (1,)).updated(**options))
    return errors[np.argsort(SAMPLE.scored)].T * DF.diff().std().to_numpy()


def rows(z, t, common):
    return np.column_stack([z[t - 1], z[t - 3], MEAN @ z[t - 1], np.tile(common(t), (16, 1))])


def held_out(z, t, common):
    """Terms other than own lags act in proportion to the edge's scale before period t."""
    x, scale = rows(z, t, common), z[:t].std(axis=0)
    x[:, 2:] *= (scale / scale.mean())[:, None]
    return x


def without(z, t, common, robust=False):
    """Fit every period but t. Huber's weights come from all periods, as the folds share them."""
    periods = np.arange(3, len(z))
    y, x = z[periods].ravel(), np.vstack([rows(z, s, common) for s in periods])
    weights = sm.RLM(y, x).fit().weights if robust else 1.0
    return sm.WLS(y, x, weights * np.repeat(periods != t, 16)).fit().params


def test_each_period_is_predicted_by_a_fit_that_leaves_it_out():
    logs, months = np.log(DF), DF.index.to_numpy("M8[M]")
    scale = logs.diff().std().to_numpy()
    z = logs.diff().to_numpy()[1:] / scale
    days = np.diff(
        np.busday_count(months.astype("M8[D]"), (months + np.timedelta64(1, "M")).astype("M8[D]"))
    )

    def common(t):
        return [days[t], *(np.arange(4) == t % 4)]

    def expected(robust):
        changes = [held_out(z, t, common) @ without(z, t, common, robust) for t in range(17, 29)]
        return DF.to_numpy()[17:-1] * np.exp(changes * scale) - DF.to_numpy()[18:]

    squared, huber = (
        errors_of(("log", "diff", "scale"), workdays=True, seasonal=True, period=4, loss=loss)
        for loss in ("squared", "huber")
    )
    assert_allclose(squared, expected(False), atol=1e-6)
    # A few iterations go most of the way from least squares to Huber's estimate.
    robust = expected(True)
    assert np.linalg.norm(huber - robust) < 0.2 * np.linalg.norm(squared - robust)


def test_a_period_is_centered_on_the_mean_of_those_before_it():
    x, scale = DF.to_numpy(), DF.std().to_numpy()
    expected = []
    for t in range(18, 30):
        params = without((x - x.mean(axis=0)) / scale, t, lambda _: [1.0])
        mean = x[:t].mean(axis=0)
        expected.append(
            mean + scale * (held_out((x - mean) / scale, t, lambda _: [1.0]) @ params) - x[t]
        )
    assert_allclose(errors_of(("center", "scale"), trend="c"), expected, atol=1e-6)


def test_models_are_averaged_only_when_that_helps():
    first, second = candidate_of(()), candidate_of(("diff",))
    errors = np.random.default_rng(0).normal(size=(2, 5000))
    assert best_average({first: errors[0], second: 1.2 * errors[1]}, 1) == {
        first: 2 / 3,
        second: 1 / 3,
    }
    assert (
        best_average({first: errors[0], second: errors[0] + 0.01 * errors[1]}, 1).popitem()[1] == 1
    )
