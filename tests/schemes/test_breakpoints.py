"""Grids that follow a curve with much of its variance on a few days."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import gpu_rbergomi as rb
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.schemes import breakpoints
from tests.support import SIGMAS, assert_identical, assert_within, price_rows, smile

DAY, TOL = 1 / 365, 1e-3
QUINTIC = rb.ExponentialKernel([0.5, 20], [1, 3]), rb.Polynomial([0.6, 1, 0, 0.2, 0, 0.02])


def rough(times, values):
    return rb.RoughBergomi(0.1, 1.9, -0.8, rb.ForwardVariance(times, values))


FIRST_DAY = rough([DAY, 1], [1, 1e-8])
EARNINGS = rough([DAY, 0.5], [0.04 / DAY, 0.09])
LATER = rough([0.25, 0.25 + 1 / 256, 0.5], [0.06, 6, 0.06])


def test_all_the_variance_on_the_first_day_gives_the_one_day_price(backend):
    k = DAY**0.5 * np.array([-1.5, 0, 1])
    found = smile(FIRST_DAY, 1, k, backend=backend)
    one_day = smile(replace(FIRST_DAY, xi=1), DAY, k, tol=1e-3)
    assert (found.status == "ok").all()
    assert_within(found.implied_vol, one_day.implied_vol * DAY**0.5, TOL / 4)
    assert found.steps == 64


def test_an_earnings_day_meets_tol_on_the_usual_grid(backend):
    """The hybrid scheme on 4,096 steps gives 0.3061. Even cells gave 0.3037."""
    found = smile(EARNINGS, 0.5, 0.085**0.5, backend=backend)
    assert (found.status, found.steps) == ("ok", 64)
    assert_within(found.implied_vol, 0.3061, TOL)


@pytest.mark.parametrize("model", [LATER, rb.VolterraModel(*QUINTIC, -0.7, LATER.xi)])
def test_a_later_day_agrees_with_the_hybrid_scheme(native, model):
    """Its steps meet the day's ends. It is extrapolated at the order 3H + ½, or 1."""
    k, order = [-0.3, 0, 0.2], 0.8 if model is LATER else 1
    coarse, fine = (smile(model, 0.5, k, steps=n, paths=2**17) for n in (1024, 4096))
    limit = fine.implied_vol + (fine.implied_vol - coarse.implied_vol) / (4**order - 1)
    found = smile(model, 0.5, k, tol=5e-4)
    assert (found.status == "ok").all()
    assert_within(found.implied_vol, limit, 5e-4 + 2 * fine.implied_vol_stderr)


@pytest.mark.parametrize(("dtype", "allowed"), [("float32", 2e-5), ("float64", 1e-8)])
@pytest.mark.parametrize("estimator", ["auto", "controlled"])
@pytest.mark.parametrize("model", [LATER, rb.VolterraModel(*QUINTIC, -0.7, LATER.xi)])
def test_back_ends_agree(backend, model, estimator, dtype, allowed):
    options = {"maturity": [[0.2], [0.3], [0.5]], "estimator": estimator, "paths": 1002}
    expected = smile(model, backend="numpy", dtype="float64", **options)
    found = smile(model, backend=backend, dtype=dtype, **options)
    assert_within(found.implied_vol, expected.implied_vol, allowed)
    assert_within(found.implied_vol_bias, expected.implied_vol_bias, allowed)


def test_other_rows_change_nothing(backend):
    models, options = [EARNINGS, replace(LATER, xi=0.04), LATER], {"paths": 640, "backend": backend}
    book = price_rows(models, [0, 1, 2, 2], np.array([0.5, 0.5, 0.5, 0.3]), 0.1, **options)
    for row, (place, maturity) in enumerate([(0, 0.5), (1, 0.5), (2, 0.5), (2, 0.3)]):
        assert_identical(smile(models[place], maturity, 0.1, **options), book, row)


@pytest.mark.parametrize(("model", "maturity"), [(FIRST_DAY, 1), (EARNINGS, 0.5), (LATER, 0.5)])
@pytest.mark.slow
def test_an_exotic_has_the_europeans_price(backend, model, maturity):
    strike = np.exp(np.sqrt(model.xi.variance_swap(maturity) * maturity))
    exact = rb.price(model, maturity, strike=strike, tol=3e-4)
    tol = exact.price / 40
    found = rb.price_exotic(model, rb.Asian([maturity], strike), tol=tol, backend=backend)
    assert found.status == "ok"
    assert_within(found.price, exact.price, tol + 2 * exact.price_stderr)


def test_breakpoints_between_dates_are_not_seen_by_the_products(native):
    dates = [0.1, 0.3, 0.5]
    products = [rb.Payoff(dates, lambda spots, i=i: (spots[:, i] - 1).clip(0)) for i in range(3)]
    found = rb.price_exotic(LATER, [*products, rb.Bermudan(dates, 1, "call")], tol=3e-4)
    exact = rb.price(LATER, [*dates, 0.5], strike=1, tol=3e-4)
    assert_within(found.price, exact.price, 3e-4 + 2 * exact.price_stderr)


def test_greeks_take_their_prices_on_one_grid(native):
    """At η = 0 they are Black's. The maturity is within the day, which the bump of theta moves."""
    model, maturity = replace(LATER, eta=0), 0.252
    found = smile(model, maturity, 0.0, greeks=True)

    def black(shift):
        moved = rb.ForwardVariance(model.xi.times, (np.sqrt(model.xi.values) + shift) ** 2)
        return rb.black_price(moved.variance_swap(maturity) ** 0.5, maturity=maturity, log_strike=0)

    vega = (black(1e-4) - black(-1e-4)) / 2e-4
    assert_within(found.vega, vega, SIGMAS * found.vega_stderr + found.vega_bias + 1e-4)
    assert found.vega_stderr < vega / 200


def test_a_cap_that_leaves_no_room_for_the_breakpoints_is_not_ok(native):
    days = np.arange(1, 12) / 12
    model = rough(np.sort([*days, *days + DAY / 4, 1]), [0.01, 6] * 11 + [0.01])
    assert smile(model, 1, 0.0, max_steps=128).status == "tol_not_met"
    assert smile(model, 1, 0.0).status == "ok"


INTERVALS = st.lists(st.tuples(st.floats(1e-6, 1), st.floats(1e-10, 100)), min_size=1, max_size=12)


@given(INTERVALS, st.floats(1e-4, 10))
def test_breakpoints_rise_and_make_a_power_of_two(intervals, maturity):
    model = rough(np.cumsum([length for length, _ in intervals]), [level for _, level in intervals])
    found = breakpoints.find(ModelTable.of([model]), np.zeros(1, int), np.array([maturity]), 2.5e-4)
    edges = [0, *([] if found is None else found[0]), maturity]
    assert (np.diff(edges) > 0).all()
    assert len(edges) - 1 in (1, 4, 8, 16, 32, 64)


def test_a_sloped_curve_keeps_even_cells():
    curve = rb.ForwardVariance.from_function(lambda t: 0.01 + 0.08 * t, 1)
    models = ModelTable.of([replace(LATER, xi=curve)])
    assert breakpoints.find(models, np.zeros(3, int), np.array([0.1, 1, 3]), 2.5e-4) is None
