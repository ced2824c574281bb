"""What `tol` promises, and what a result says when it cannot be kept."""

from collections import Counter

import numpy as np
import pytest

import gpu_rbergomi as rb
from tests.support import assert_within, smile

SMOOTH = rb.RoughBergomi(0.2, 1.5, -0.7, 0.04)


def error(result):
    return 1.96 * result.implied_vol_stderr + np.nan_to_num(result.implied_vol_bias)


def test_the_default_is_the_continuous_model_to_a_tenth_of_a_vol_point(backend):
    found = smile(backend=backend)
    assert (found.status == "ok").all()
    assert (error(found) <= 1e-3).all()
    # From references.csv. On 312 steps the last is 0.1574.
    assert_within(found.implied_vol, [0.29655, 0.20622, 0.1548], 1e-3 + 2e-4)


@pytest.mark.parametrize("estimator", ["base", "mixed"])
def test_the_papers_estimators_extrapolate_too(backend, estimator):
    options = {"backend": backend, "estimator": estimator}
    tol = 1e-2 if estimator == "base" else 3e-3
    found = smile(SMOOTH, 0.5, [-0.2, 0, 0.12], tol=tol, **options)
    assert (error(found) <= tol).all()
    assert_within(found.implied_vol, [0.24225, 0.1782, 0.14655], tol)


def test_with_steps_no_bias_is_claimed(backend):
    assert np.isnan(smile(backend=backend, steps=8, paths=640).implied_vol_bias).all()


def test_each_maturity_gets_its_own_paths(backend):
    found = smile(SMOOTH, [0.001, 3], 0.0, backend=backend, steps=8, tol=6e-5)
    assert found.paths_by_option[0] < found.paths_by_option[1] == found.paths
    assert (error(found) <= 6e-5).all()


def test_a_miss_on_paths_gives_the_estimate_and_the_error_reached(backend):
    found = smile(backend=backend, steps=8, tol=1e-6, max_paths=20_000)
    assert found.paths == 19_968
    assert (found.status == "tol_not_met").all()
    # The rounds cut the first block, which moves the rounding of a GPU's float32 sums.
    allowed = 1e-9 if backend.name == "cupy" else 1e-12
    assert_within(found.price, smile(backend=backend, steps=8, paths=19_968).price, allowed)


@pytest.mark.slow
def test_a_miss_on_steps_does_not_burn_paths(backend):
    rough = rb.RoughBergomi(0.05, 4.4, -0.8, 0.04)
    found = smile(rough, 0.25, 0.3, backend=backend, tol=5e-4, max_steps=128)
    assert (found.status, found.steps) == ("tol_not_met", 128)
    assert found.paths < 2**19
    assert found.implied_vol_bias > 5e-4


@pytest.mark.slow
def test_a_hopeless_wing_does_not_run_the_book_to_the_cap(backend):
    found = smile(log_strike=[0, 1.0], backend=backend, steps=4, tol=1e-3)
    assert found.status.tolist() == ["ok", "unresolved"]
    assert found.paths <= 2**21  # an eighth of the cap
    assert 1.96 * found.price_stderr[1] < 1e-5


def test_a_call_whose_paths_miss_the_forward_says_so(backend):
    with pytest.warns(rb.ModelWarning, match="not a true martingale"):
        found = smile(
            rb.RoughBergomi(0.3, 2, 0.95, 1),
            5,
            [-0.5, 0.5],
            backend=backend,
            steps=64,
            paths=2**12,
            estimator="conditional",
        )
    assert found.status.tolist() == ["ok", "heavy_tails"]


def test_an_easy_smile_stops_on_a_few_thousand_paths(backend):
    found = smile(SMOOTH, backend=backend)
    assert (found.paths, found.steps, found.status.tolist()) == (2048, 64, ["ok"] * 3)


def test_a_hard_row_does_not_make_its_neighbours_pay(backend, monkeypatch):
    priced, real = Counter(), backend.sums

    def counted(terms, scenarios, log_strikes, poll):
        *_, legs, blocks, samples = terms.shape
        priced.update(dict.fromkeys(log_strikes.tolist(), legs * blocks * samples))
        return real(terms, scenarios, log_strikes, poll)

    monkeypatch.setattr(backend, "sums", counted)
    found = smile(log_strike=[-0.45, 0, 0.05], backend=backend, steps=8)
    assert list(priced.values()) == found.paths_by_option.tolist()
    assert priced[-0.45] >= 8 * priced[0]
    assert (error(found) <= 1e-3).all()


def test_the_papers_estimators_on_a_grid_keep_a_smile_together(backend):
    found = smile(backend=backend, estimator="mixed", steps=4, tol=2e-3)
    assert found.paths_by_option.tolist() == [found.paths] * 3
