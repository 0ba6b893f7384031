"""A panel with a covariate of every kind, and its regression built by hand, a column at a time."""

import numpy as np
import pandas as pd

from tests.dense import Stacked, random_frame
from tests.dense_neighbors import neighbor_mean, stage_matrix

KEYS = {"time": "date", "source": "payer", "target": "payee"}


class World:
    """`df` is the sample. `whole`, and every covariate, runs six months longer."""

    def __init__(self, missing=0.0, seed=0, periods=48):
        rng = np.random.default_rng(seed + 100)
        self.whole = random_frame(seed, 5, 14, periods + 6, missing).rename_axis("date") + 6
        self.df = self.whole.iloc[:periods]
        index, columns = self.whole.index, self.whole.columns
        self.pairs = list(columns)
        self.fuel = pd.Series(rng.uniform(1, 3, len(index)), index, name="fuel")
        self.distance = pd.Series(rng.uniform(1, 3, len(columns)), columns)
        self.price = pd.DataFrame(rng.normal(size=self.whole.shape), index, columns)
        self.price = self.price.mask(rng.random(self.whole.shape) < missing / 2)
        self.price.iloc[periods - 2 :] = self.price.iloc[periods - 2 :].fillna(0.5)
        nodes = [f"n{i}" for i in range(5)]
        self.output = pd.DataFrame(rng.normal(size=(len(index), 5)), index, nodes)
        self.groups = pd.Series(["big", "small"] * 7, columns)
        self.regime = pd.Series(rng.choice(["calm", "storm", "wind"], len(index)), index)

    def at(self, end):
        """Return the nodes' output at one end of each edge, as periods × edges."""
        return self.output[self.whole.columns.get_level_values(end)].to_numpy()

    def long(self):
        """Return everything as one row per edge and period."""
        cells = {
            "value": self.whole.to_numpy(),
            "fuel": by_period(self.fuel),
            "regime": by_period(self.regime),
            "month": by_period(self.whole.index.month),
            "distance": self.distance.to_numpy(),
            "size": self.groups.to_numpy(),
            "price": self.price.to_numpy(),
            "output": self.at("source"),
            "date": by_period(self.whole.index),
            "payer": np.array([pair[0] for pair in self.pairs]),
            "payee": np.array([pair[1] for pair in self.pairs]),
        }
        shape = self.whole.shape
        return pd.DataFrame({k: np.broadcast_to(v, shape).ravel() for k, v in cells.items()})

    def split(self):
        """Return the long table of the sample, and that of the later months."""
        table = self.long()
        early = table.date <= self.df.index[-1]
        return table[early], table[~early]

    def nbr(self, member=None, values=None):
        member = stage_matrix(self.pairs, 1) if member is None else member
        return neighbor_mean(member, self.whole if values is None else values)

    def regress(self, columns, start=1, response=None):
        """Stack the sample's complete rows. Each column broadcasts to periods × edges."""
        shape, rows = self.whole.shape, slice(start, len(self.df))
        response = self.whole if response is None else response
        period, edge = np.indices(shape)
        y, period, edge, *x = (
            np.broadcast_to(np.asarray(column), shape)[rows].ravel()
            for column in (response, period, edge, *columns)
        )
        x = np.column_stack(x).astype(float)
        keep = ~np.isnan(y) & ~np.isnan(x).any(axis=1)
        return Stacked(y[keep], x[keep], period[keep], edge[keep])


def by_period(values):
    return np.asarray(values)[:, None]


def lag(values, n=1):
    return pd.DataFrame(np.asarray(values, dtype=float)).shift(n).to_numpy()


def weekdays(index, holidays=()):
    """Count each month's working days by listing them."""
    months = [pd.date_range(day, day + pd.offsets.MonthEnd()) for day in index]
    days_off = set(pd.to_datetime(list(holidays)))
    return np.array([sum(d.weekday() < 5 and d not in days_off for d in days) for days in months])
