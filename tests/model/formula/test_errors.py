"""A bad formula or table gets one of our errors, which points at the place."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gnaredge import GNAREdge
from gnaredge.errors import EstimationError, FormulaError, GNAREdgeError
from tests.by_hand import KEYS, World

TABLE = World(periods=24).split()[0]


def model(formula, table=TABLE, **options):
    return GNAREdge.from_formula(formula, table, **(KEYS | options), eval_env={})


@pytest.mark.parametrize(
    ("formula", "place", "message"),
    [
        ("valeu ~ own(1)", "valeu", "Did you mean 'value'"),
        ("value ~ own(1) + np.log(feul)", "feul", "Did you mean 'fuel'"),
        ("value ~ own(1) + np.lgo(fuel)", "lgo", "Did you mean 'log'"),
        ("value ~ own(1) + Q('feul')", "feul", "Did you mean 'fuel'"),
        ("value ~ own(1) + nrb(1)", "nrb", "Did you mean 'nbr'"),
        ("value ~ own(1) + seasonal()", "seasonal", "Did you mean 'season'"),
        ("value ~ own(1) + season", "season", "needs parentheses"),
        ("value ~ nbr(1, role='out_sorce')", "out_sorce", "Did you mean 'out_source'"),
        ("value ~ nbr(1, stages=2)", "stages", "Did you mean 'stage'"),
        ("value ~ nbr(1, role=reverse)", "reverse", "in quotes"),
        ("value ~ nbr(1, stage=2, role='reverse')", "nbr(1, stage=2, role='reverse')", "stage 1"),
        ("value ~ own(0)", "own(0)", "at least 1"),
        ("value ~ own(1):size", "own(1)", "groups="),
        ("value ~ own(1) + I(2 * own(2))", "own", "term by itself"),
        ("value ~ own(1, by_group=True)", "own(1, by_group=True)", "needs groups"),
        ("value ~ own(1) + lag(value, 1)", "value", "is the response"),
        ("value ~ own(1) + np.log(price)", "np.log(price)", "not a finite number for n"),
        ("value ~ own(1) + I(fuel - fuel.mean())", "I(fuel - fuel.mean())", "other rows"),
        ("value ~ own(1) + fuel.shift(1).fillna(0)", "fuel.shift(1).fillna(0)", "other rows"),
        ("value ~ own(1) + date", "date", "Wrap it in C"),
        ("np.sqrt(value) ~ own(1)", "np.sqrt(value)", "as a column first"),
        ("value ~ own(1) + * fuel", "*", "cannot be read"),
        ("value ~ 0", "value ~ 0", "no coefficient"),
        ("value ~ nbr(fuel)", "nbr(fuel)", "same on every edge"),
        ("value ~ nbr(price, 1)", "nbr(price, 1)", "one covariate"),
        ("value ~ nbr(prize)", "prize", "Did you mean 'price'"),
        ("value ~ lag(nbr(price))", "nbr", "goes inside"),
        ("value ~ own(1) + time_effects('pair')", "time_effects('pair')", "source"),
    ],
)
def test_a_mistake_is_underlined(formula, place, message):
    with pytest.raises(FormulaError, match=message) as caught:
        model(formula)
    text, carets = str(caught.value).splitlines()[-2:]
    assert text.strip() == formula
    assert text[carets.index("^") : len(carets)] == place


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE, {"time": "Date"}, "Did you mean 'date'"),
        (TABLE, {"lags": 2}, "in the formula"),
        (TABLE, {"transfrom": "diff"}, "Did you mean 'transform'"),
        (TABLE, {"groups": "regime"}, "changes over time"),
        (pd.concat([TABLE, TABLE[:1]]), {}, "several rows for n.->n. at 2020-01-01"),
        (TABLE.assign(value="n/a"), {}, "the first is 'n/a'"),
        (TABLE.assign(value=np.inf), {}, "finite numbers"),
        (TABLE.assign(payer=TABLE.payer.mask(TABLE.index == 3)), {}, "missing in rows 3"),
        (TABLE[:0], {}, "no rows"),
        (TABLE.to_numpy(), {}, "must be a DataFrame"),
    ],
)
def test_a_bad_table_or_argument_is_named(table, options, message):
    with pytest.raises(GNAREdgeError, match=message):
        model("value ~ own(1)", table, **options)


def test_collinear_terms_are_named():
    with pytest.raises(EstimationError, match=r"collinear.*fuel, I\(2 \* fuel\)"):
        model("value ~ own(1) + fuel + I(2 * fuel)").fit()
    with pytest.raises(EstimationError, match=r"edge effects\): distance"):
        model("value ~ distance + edge_effects()").fit()


WORDS = ["value", "fuel", "regime", "size", "price", "date", "payer", "trend", "0", "1", "2", "1.5"]
WORDS += ["'reverse'", "None", "[]", "[1, 2]", "Sum", "np", "é"]
CALLS = [
    "own",
    "nbr",
    "lag",
    "season",
    "workdays",
    "edge_effects",
    "trend",
    "C",
    "I",
    "Q",
    "np.log",
]
CALLS += ["center", "bs", "diff", "Treatment"]
OPTIONS = ["stage=", "role=", "by_group=", "levels=", "df=", "-", "*"]
SIGNS = [
    " + ",
    " - ",
    ":",
    "*",
    "/",
    "**",
    " ~ ",
    ", ",
    "(",
    ")",
    "[",
    "]",
    "'",
    ".",
    "\n",
    " == ",
    "#",
]
TERMS = st.recursive(
    st.sampled_from(WORDS),
    lambda inner: st.one_of(
        st.builds(
            lambda name, args: f"{name}({', '.join(args)})",
            st.sampled_from(CALLS),
            st.lists(inner | st.builds(str.__add__, st.sampled_from(OPTIONS), inner), max_size=3),
        ),
        st.tuples(inner, st.sampled_from(SIGNS[:6]), inner).map("".join),
    ),
    max_leaves=5,
)
SOUP = st.lists(st.sampled_from(WORDS + CALLS + OPTIONS + SIGNS), max_size=8).map("".join)


@settings(max_examples=200)
@given(st.sampled_from(["", "value ~ ", *["value ~ own(1) + "] * 4]), TERMS | SOUP, st.booleans())
@pytest.mark.slow
def test_any_text_gives_a_model_or_one_of_our_errors(start, rest, on_the_left):
    try:
        res = model(f"{rest} ~ own(1)" if on_the_left and not start else start + rest).fit()
    except GNAREdgeError as error:
        message = str(error)
    else:
        message = str(res.summary())
        assert np.isfinite(res.params).all()
    assert message
