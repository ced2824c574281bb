"""The cases that the exotics' safeguards are there for. tools/mutants.toml says which is which."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.schemes import coupling
from tests.support import SIGMAS

pytestmark = pytest.mark.usefixtures("native")
MODEL = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04)
MARKET = rb.Market(100, 0.05, 0.05)


@pytest.mark.parametrize(
    ("model", "market"),
    [(replace(MODEL, xi=0.005), MARKET), (MODEL, rb.Market(100, 0.3, 0.3))],
    ids=["vol", "rates"],
)
def test_far_from_its_own_model_a_plan_states_what_its_rule_loses(model, market):
    put, options = rb.Bermudan([0.25, 0.5, 0.75, 1], 100), {"paths": 2**14}
    found = rb.prepare_exotic(MODEL, put, MARKET, **options).price(model, market)
    loss = rb.price_exotic(model, put, market, **options).price - found.price
    assert loss > SIGMAS * found.price_stderr
    assert found.price_bias > 0.8 * loss


def test_a_rule_holds_at_the_spots_that_share_it():
    """It may end within days, when paths from today's spot alone have not yet spread."""
    model = rb.RoughBergomi(0.1, 0, 0, 0.04)
    put, shocks = rb.Bermudan([0.0001, 1], 108), np.array([-0.05, 0.05])
    book, options = pd.DataFrame({"product": [put], "quantity": 1}), {"paths": 2**16}
    found = rb.risk(
        book, model, market=rb.Market(100, 0.08), spot_shocks=shocks, vol_shocks=[0], **options
    )
    fresh = [
        rb.price_exotic(model, put, rb.Market(s, 0.08), **options).price for s in (100, 95, 105)
    ]
    np.testing.assert_allclose(found.shocks.ravel(), np.subtract(fresh[1:], fresh[0]), atol=0.05)


def test_no_rule_is_fitted_on_a_handful_of_paths():
    """Its hedge would be wild, and these prices would scatter by 4.6e-4."""
    put, market = rb.Bermudan(np.arange(1, 13) / 12, 8), rb.Market(100, 0.03)
    prices = [rb.price_exotic(MODEL, put, market, paths=2**15, seed=s).price for s in range(16)]
    assert np.std(prices) < 3.2e-4


def test_a_price_within_the_noise_of_the_highest_is_not_called_out_of_reach():
    call = rb.Barrier(np.arange(1, 13) / 12, 100, 45, "down_out")
    price = rb.price_exotic(MODEL, call, rb.Market(100), paths=2**14).price
    with pytest.raises(rb.InputError, match="does not pin the barrier down"):
        rb.solve(MODEL, call, rb.Market(100), term="barrier", price=price - 1e-4, paths=2**14)


def test_a_term_whose_effect_is_all_noise_is_not_solved_for():
    """A path or two of these end between the barriers that are tried."""
    put = rb.Barrier(np.arange(1, 13) / 12, 100, 30, "down_in", kind="put")
    with pytest.raises(rb.InputError, match="as far as its paths show"):
        rb.solve(MODEL, put, rb.Market(100), "barrier", 0.15, paths=2**12)


def test_rounding_in_a_correlation_of_one_is_not_inverted():
    nearly = np.array([[1, 1 - 1e-15], [1 - 1e-15, 1]])
    np.testing.assert_allclose(coupling._power(nearly, -0.5), 8**-0.5)
