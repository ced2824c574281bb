"""The paper's estimators on a given grid keep their vols. Other answers may move, within errors."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from tests.release_0_1 import cases, recorded
from tests.support import SIGMAS, assert_within

ANSWERS = recorded("answers")
ROUNDING = {"float32": 2e-6, "float64": 1e-9}


@pytest.mark.parametrize("name", cases.FIXED)
def test_a_seed_gives_the_same_vols_on_every_back_end(backend, name):
    found, old = cases.FIXED[name](backend=backend), ANSWERS[name]
    assert_within(found.implied_vol, old["implied_vol"], ROUNDING[found.dtype])
    np.testing.assert_allclose(found.implied_vol_stderr, old["implied_vol_stderr"], rtol=1e-3)
    assert (found.paths, found.status.tolist()) == (old["paths"], old["status"])


@pytest.mark.parametrize("name", cases.MOVABLE)
def test_other_answers_stay_within_their_errors(native, name):
    new, old = (
        each | each.get("greeks", {})
        for each in (cases.contents(cases.MOVABLE[name]()), ANSWERS[name])
    )
    for value in (key.removesuffix("_stderr") for key in old if key.endswith("_stderr")):
        if value != "price":  # which the vol stands for, as only a vol's bias is given
            noise = np.hypot(new[f"{value}_stderr"], old[f"{value}_stderr"])
            bias = sum(np.nan_to_num(each.get(f"{value}_bias", 0)) for each in (new, old))
            assert_within(new[value], old[value], SIGMAS * noise + bias)
    assert (new["status"], new["kind"]) == (old["status"], old["kind"])


def test_a_seed_gives_the_same_paths(backend):
    found = rb.simulate(cases.CURVED, 1, paths=3, steps=8, backend=backend).on_host()
    for name, old in recorded("objects")["paths"].items():
        np.testing.assert_allclose(getattr(found, name), old, rtol=1e-5, atol=1e-6)
