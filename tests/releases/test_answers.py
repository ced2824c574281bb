"""The paper's estimators on a given grid keep their vols. Other answers may move, within errors."""

import numpy as np

import gpu_rbergomi as rb
from tests.releases import cases, for_each, live_cases, recorded
from tests.support import SIGMAS, assert_within

ROUNDING = {"float32": 2e-6, "float64": 1e-9}
ON_A_CARD = ROUNDING | {"float32": 1e-5}  # with room for its approximate instructions


def among(calls):
    return for_each("name", lambda release: sorted(calls & recorded(release, "answers").keys()))


@among(live_cases.FIXED.keys())
def test_a_seed_gives_the_same_vols_on_every_back_end(backend, release, name):
    found, old = live_cases.FIXED[name](backend=backend), recorded(release, "answers")[name]
    assert_within(
        found.implied_vol,
        old["implied_vol"],
        (ON_A_CARD if backend.name == "cupy" else ROUNDING)[found.dtype],
    )
    np.testing.assert_allclose(found.implied_vol_stderr, old["implied_vol_stderr"], rtol=1e-3)
    assert (found.paths, found.status.tolist()) == (old["paths"], old["status"])


@among(live_cases.MOVABLE.keys())
def test_other_answers_stay_within_their_errors(native, release, name):
    answers = cases.contents(live_cases.MOVABLE[name]()), recorded(release, "answers")[name]
    new, old = (each | each.get("greeks", {}) for each in answers)
    values = {key.removesuffix("_stderr") for key in old if key.endswith("_stderr")}
    if "implied_vol" in values:
        values.remove("price")  # which the vol stands for, as only a vol's bias is given
    assert values
    for value in values:
        noise = np.hypot(new[f"{value}_stderr"], old[f"{value}_stderr"])
        bias = sum(np.nan_to_num(each.get(f"{value}_bias", 0)) for each in (new, old))
        assert_within(new[value], old[value], SIGMAS * noise + bias)
    for label in {"status", "statuses", "kind"} & old.keys():
        assert new[label] == old[label]


def test_a_seed_gives_the_same_paths(backend, release):
    found = rb.simulate(cases.CURVED, 1, paths=3, steps=8, backend=backend).on_host()
    for name, old in recorded(release, "objects")["paths"].items():
        np.testing.assert_allclose(
            getattr(found, name), old, rtol=1e-5, atol=1e-5 if backend.name == "cupy" else 1e-6
        )
