"""Every product is moved in the same way, and soundly at knots, low segments and ends of ranges."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gpu_rbergomi as rb
from gpu_rbergomi.models.kernels import Kernel, Mixture
from tests.support import allowed, assert_within

DAY, TOTALS = 1 / 365, ("value", "delta", "gamma", "theta", "vega")
MARKET = rb.Market(100, [0.01, 0.05, 0.03], [0.03, 0, 0.01], maturities=[0.2, 0.5, 1])
NO_SHOCKS = {"spot_shocks": 0, "vol_shocks": 0}


def rough(times, values, eta=1.9, rho=-0.8):
    return rb.RoughBergomi(0.1, eta, rho, rb.ForwardVariance(times, values))


def risk_of(*products, model, market=MARKET, **options):
    """A pair is a European call's maturity and strike."""
    rows = [
        {"maturity": each[0], "strike": each[1], "kind": "call"}
        if isinstance(each, tuple)
        else {"product": each}
        for each in products
    ]
    return rb.risk(pd.DataFrame(rows).assign(quantity=1), model, market=market, **options)


def assert_alike(one, other, share=0.01):
    for name in (*TOTALS, "shocks"):
        size = np.abs(getattr(other, name)).max()
        errors = allowed(one, name) + allowed(other, name)
        assert_within(getattr(one, name), getattr(other, name), errors + share * size)


@st.composite
def curves_and_dates(draw):
    """The date is on a knot, a day from one, or well within a segment. A segment may be very
    low."""
    segments = draw(st.integers(2, 5))
    times = (
        np.cumsum(draw(st.lists(st.integers(10, 120), min_size=segments, max_size=segments))) * DAY
    )
    vols = np.array(draw(st.lists(st.floats(0.12, 0.4), min_size=segments, max_size=segments)))
    if draw(st.booleans()):
        vols[draw(st.integers(1, segments - 1))] = 1e-4
    knot = times[draw(st.integers(0, segments - 2))]
    return rb.ForwardVariance(times, vols**2), knot + DAY * draw(st.sampled_from([0, 1, -1, 5.5]))


@settings(max_examples=12)
@given(curves_and_dates())
@pytest.mark.slow
def test_a_one_date_asian_has_the_europeans_risk(native, case):
    model, options = rb.RoughBergomi(0.15, 1.5, -0.7, case[0]), {"paths": 2**16}
    options |= {"spot_shocks": [-0.1, 0.05], "vol_shocks": 0.03}
    asian = risk_of(rb.Asian(case[1], 101), model=model, **options)
    assert_alike(asian, risk_of((case[1], 101), model=model, **options))
    assert DAY * asian.theta_stderr < 0.01 * asian.value


@settings(max_examples=25)
@given(curves_and_dates())
def test_with_no_vol_of_vol_a_europeans_theta_and_vega_are_blacks(native, case):
    (curve, maturity), h = case, 1e-7
    rate, dividend = MARKET.rates(maturity)

    def black(years=0, shift=0):
        moved = rb.ForwardVariance(curve.times, (np.sqrt(curve.values) + shift) ** 2)
        time = maturity - years
        levels = {
            "forward": 100 * np.exp((rate - dividend) * time),
            "discount": np.exp(-rate * time),
        }
        vol = np.sqrt(moved.variance_swap(time))
        return rb.black_price(vol, maturity=time, strike=101, kind="call", **levels)

    found = risk_of((maturity, 101), model=rb.RoughBergomi(0.1, 0, 0, curve), **NO_SHOCKS)
    rounding = 1e-3 * found.value / maturity
    assert_within(found.theta, (black(years=h) - black()) / h, rounding + 0.01 * abs(found.theta))
    assert found.vega == pytest.approx((black(shift=h) - black()) / h, rel=0.002)


@settings(max_examples=4)
@given(curves_and_dates())
@pytest.mark.slow
def test_a_knock_in_and_a_knock_out_have_the_vanillas_risk(native, case):
    model, dates = rb.RoughBergomi(0.15, 1.5, -0.7, case[0]), [case[1] / 2, case[1]]
    pair = (rb.Barrier(dates, 101, 95, knock) for knock in ("down_in", "down_out"))
    options = {"model": model, "paths": 2**16, "spot_shocks": 0.05, "vol_shocks": 0.03}
    assert_alike(risk_of(*pair, **options), risk_of((case[1], 101), **options))


STEPPED = rough([0.5, 1], [0.04, 0.09], eta=0, rho=0)
FITTED = rough([0.474, 0.517, 1.016, 2], np.square([0.266, 0.309, 0.302, 0.308]), eta=0, rho=0)


@pytest.mark.parametrize(
    ("product", "model", "blacks"),
    [
        (rb.Asian(0.5, 100), STEPPED, -0.01542),
        (rb.Asian(0.51, 100), STEPPED, -0.03393),
        (rb.ForwardStart(182 * DAY, 364 * DAY, 1), FITTED, 0.00109),
    ],
    ids=["on a knot", "just after one", "a forward start"],
)
@pytest.mark.slow
def test_an_exotics_theta_is_blacks(backend, product, model, blacks):
    """`blacks` is the slope of Black's formula, for a day."""
    paths = 2**18 if backend.name == "native" else 2**12
    options = {"market": rb.Market(100), "paths": paths, "backend": backend, **NO_SHOCKS}
    found = risk_of(product, model=model, **options)
    assert_within(DAY * found.theta, blacks, DAY * allowed(found, "theta") + 1e-5)
    assert DAY * allowed(found, "theta") < 40 * abs(blacks) / np.sqrt(paths)


@pytest.mark.slow
def test_one_low_segment_changes_vega_little(native):
    put, options = rb.Barrier([0.5, 1], 100, 80, "down_in", "put"), {"greeks": True, "paths": 2**18}
    dipped, flat = (
        rb.price_exotic(rough([0.5, 0.51, 1], [0.04, low, 0.04]), put, rb.Market(100), **options)
        for low in (1e-8, 0.04)
    )
    assert_within(dipped.vega, flat.vega, allowed(dipped, "vega") + allowed(flat, "vega"))
    assert allowed(dipped, "vega") < 0.1 * flat.vega


@pytest.mark.parametrize("later", [1e-10, 100])
@pytest.mark.slow
def test_a_later_segment_at_the_end_of_the_range_changes_no_greek(backend, later):
    options = {"strike": 1, "greeks": True, "paths": 1024, "backend": backend}
    found, flat = (rb.price(rough([1, 2], [0.04, x]), 0.5, **options) for x in (later, 0.04))
    for name in "delta", "gamma", "vega", "d_eta":
        assert found.greeks[name] == pytest.approx(flat.greeks[name], rel=2e-3)


@pytest.mark.parametrize(
    ("name", "end", "within"),
    [("xi", 1e-10, 1.2e-10), ("xi", 100, 99), ("rho", -1, -0.97), ("hurst", 0.5, 0.49)],
)
@pytest.mark.slow
def test_a_greek_at_the_end_of_a_range_is_near_that_just_within(native, name, end, within):
    model, maturity = rb.RoughBergomi(0.2, 1, -0.7, 0.04), 1e-3 if end == 100 else 1
    options = {
        "log_strike": 0.1 * (name == "rho"),
        "greeks": True,
        "paths": 2**16,
        "dtype": "float64",
    }
    found, near = (
        rb.price(replace(model, **{name: x}), maturity, **options) for x in (end, within)
    )
    greek = "vega" if name == "xi" else f"d_{name}"
    errors = allowed(found, greek) + allowed(near, greek)
    assert_within(found.greeks[greek], near.greeks[greek], errors + 0.05 * abs(near.greeks[greek]))
    assert errors < 0.6 * abs(near.greeks[greek])


def test_a_book_at_the_top_of_the_range_can_be_shocked(native):
    model = rb.RoughBergomi(0.1, 0, 0, 100)
    found = risk_of((0.01, 100), rb.Asian(0.01, 100), model=model, paths=2**16)
    assert_within(found.shocks[3, 2], 0.05 * found.vega, 0.02 * 0.05 * found.vega)


@dataclass(frozen=True)
class Custom(Kernel):
    """Its names are unknown, taken, and not in the plural. One is no parameter at all."""

    kappa: float
    eta: float
    decay: tuple
    terms: int = 2

    def __post_init__(self):
        if self.kappa < 0:
            raise ValueError("kappa is negative")

    def mixture(self, slowest, fastest, spacing):
        rates = self.kappa + np.array(self.decay[: self.terms])
        return Mixture(rates, self.eta * np.ones(self.terms))


@pytest.mark.slow
def test_a_users_kernel_has_greeks_whatever_its_fields_are_named(backend):
    options = {
        "strike": 0.95,
        "greeks": True,
        "paths": 1024,
        "backend": backend,
        "dtype": "float64",
    }
    own, known = (
        rb.price(rb.VolterraModel(kernel, rb.Lognormal(0.8), -0.7, 0.04), 0.5, **options).greeks
        for kernel in (Custom(0, 1.5, (1.0, 9.0)), rb.ExponentialKernel([1, 9], [1.5, 1.5]))
    )
    expected = {
        "d_kappa": known["d_rate_0"] + known["d_rate_1"],
        "d_kernel_eta": known["d_weight_0"] + known["d_weight_1"],
        "d_decay_1": known["d_rate_1"],
        "d_eta": known["d_eta"],
    }
    np.testing.assert_allclose([own[name] for name in expected], [*expected.values()], rtol=2e-3)
    assert "d_terms" not in own
