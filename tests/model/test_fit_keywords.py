"""Keywords that other libraries' fit takes are refused with the call that works here."""

import re

import pytest

from gnaredge import GNAREdge, GNAREx, datasets
from gnaredge.errors import InputTypeError

FLIGHTS = datasets.load_flights()[:30]
MODELS = [GNAREdge(FLIGHTS), GNAREx(FLIGHTS, datasets.load_airports()[:30])]


@pytest.mark.parametrize("model", MODELS, ids=["edges", "nodes"])
@pytest.mark.parametrize(
    ("keyword", "cov_type"),
    [("groups", "cluster"), ("cluster_entity", "cluster"), ("maxlags", "driscoll-kraay")],
)
def test_an_option_of_the_covariance_gets_a_call_that_runs(model, keyword, cov_type):
    with pytest.raises(InputTypeError, match=f"no argument '{keyword}'") as caught:
        model.fit(**{keyword: 1})
    call = re.search(r"fit\(.*?\)", str(caught.value))[0]
    assert eval(call, {"fit": model.fit}).cov_type == cov_type
    assert ("pass groups=" in str(caught.value)) == (keyword == "groups" and model is MODELS[0])


@pytest.mark.parametrize(
    ("keyword", "cure"),
    [("lags", "Pass it to GNAREdge"), ("covtype", "mean 'cov_type'"), ("disp", "loss, method.$")],
)
def test_other_keywords_are_pointed_to_their_place(keyword, cure):
    with pytest.raises(InputTypeError, match=cure):
        MODELS[0].fit(**{keyword: 1})
