"""Greeks and shocks, judged by float64 prices that are made afresh on each side of the move."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import gpu_rbergomi as rb
from tests.support import SIGMAS, allowed, assert_within

pytestmark = pytest.mark.usefixtures("native")

MODEL = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04)
QUINTIC = rb.VolterraModel(
    rb.ExponentialKernel([42.3, 1.44], [8, 6.5]),
    rb.Polynomial([4.87, 1, 0.117, 0.0067, 3e-5, 1e-6]),
    -0.75,
    0.04,
)
PATHS = 2**15
STEP = 0.01
"""What a central difference may be out by, as a share of the Greek, for the width of its step."""


def rough(rng):
    return rb.PowerKernel(rng.uniform(0.05, 0.4)), rb.Lognormal(rng.choice([0.1, 0.3, 1, 1.8]))


def shifted(rng):
    return rb.PowerKernel(rng.uniform(-0.2, 0.2), 10 ** rng.uniform(-3, -1)), rb.Lognormal(1.5)


def two_factor(rng):
    """X may be of any size, as eta makes up for it."""
    size = 10 ** rng.uniform(-1, 2.5)
    kernel = rb.ExponentialKernel([rng.uniform(20, 300), 1], [10 * size, size])
    return kernel, rb.Lognormal(1.3 / np.sqrt(kernel.variance(np.array(1.0))))


def mixed(rng):
    share = rng.uniform(0.1, 0.9)
    return rb.PowerKernel(0.1), rb.MixedLognormal([2, rng.uniform(0.3, 1)], [share, 1 - share])


def quintic(rng):
    size = 10 ** rng.uniform(-1, 1)
    kernel = rb.ExponentialKernel([40, 1.5], [2 * size, 1.6 * size])
    weights = np.array([1, 0.8, 0.3, 0.05, 0.002, 2e-4]) * rng.uniform(0.7, 1.3, 6)
    return kernel, rb.Polynomial(weights / size ** np.arange(6))


FAMILIES = rough, shifted, two_factor, mixed, quintic


def random_model(family, rng):
    return rb.VolterraModel(*family(rng), rng.uniform(-0.9, -0.3), rng.uniform(0.15, 0.3) ** 2)


def products(rng):
    dates, strike = np.arange(1, 5) * rng.uniform(0.04, 0.25), rng.uniform(95, 108)
    return {
        "asian": rb.Asian(dates, strike),
        "bermudan": rb.Bermudan(dates, strike),
        "barrier": rb.Barrier(dates, strike, 75, "down_in", "put", initial=100),
        "autocallable": rb.Autocallable(dates, 1, 0.02, 0.8, initial=100),
        "variance": rb.VolatilitySwap(dates, 0.2, initial=100),
    }


def with_vol(model, shift):
    return replace(model, xi=(np.sqrt(model.xi) + shift) ** 2)


def assert_agrees(found, name, expected, size=0):
    """The fresh prices have more paths than the Greek, and so less noise."""
    room = 1.5 * allowed(found, name) + STEP * (np.abs(expected) + size)
    assert_within(getattr(found, name), expected, room)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in (1, 2, 3))])
def test_a_europeans_greeks(family, seed):
    rng = np.random.default_rng([seed, FAMILIES.index(family)])
    model, maturity = random_model(family, rng), 10 ** rng.uniform(-1.3, 0.3)
    deviation = np.sqrt(model.xi * maturity)
    terms = {"strike": np.exp(deviation * np.array([-0.8, 0, 0.5])), "paths": PATHS, "seed": seed}
    terms["kind"] = "call"
    found = rb.price(model, maturity, greeks=True, **terms)

    def slope(moved, step):
        up, down = (
            rb.price(maturity=maturity, dtype="float64", **moved(by), **terms).price
            for by in (step, -step)
        )
        return (up - down) / (2 * step)

    def with_parameter(name):
        return lambda by: {"model": model.with_parameter(name, model.parameters()[name] + by)}

    expected = {
        "delta": slope(lambda by: {"model": model, "forward": 1 + by}, 0.03 * deviation),
        "vega": slope(lambda by: {"model": with_vol(model, by)}, 0.002),
        **{
            f"d_{name}": slope(
                with_parameter(name), 0.01 * max(abs(value), 0.1 * (name == "hurst"))
            )
            for name, value in model.parameters().items()
        },
    }
    for name, slopes in expected.items():
        assert_agrees(found, name, slopes, np.abs(slopes).max())


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("kind", list(products(np.random.default_rng(0))))
@pytest.mark.slow
def test_an_exotics_greeks_and_shocks(family, kind):
    seed = 0
    rng = np.random.default_rng([seed, FAMILIES.index(family), len(kind)])
    model, product = random_model(family, rng), products(rng)[kind]
    spot_shocks, vol_shock = [rng.uniform(-0.3, -0.1), rng.uniform(0.05, 0.2)], rng.uniform(-1, 1)
    found = rb.risk(
        pd.DataFrame({"product": [product], "quantity": 1}),
        model,
        market=rb.Market(100, 0.05),
        spot_shocks=spot_shocks,
        vol_shocks=[0.1 * vol_shock],
        paths=PATHS,
        seed=seed,
    )

    def fresh(spot=0, vol=0):
        market, options = rb.Market(100 * (1 + spot), 0.05), {"paths": 4 * PATHS, "seed": seed + 1}
        return rb.price_exotic(with_vol(model, vol), product, market, dtype="float64", **options)

    def assert_change(after, before, change, room):
        room += allowed(after) + allowed(before)
        assert_within(change, after.price - before.price, room)

    today = fresh()
    for row, spot in enumerate(spot_shocks):
        room = allowed(found, "shocks")[row, 0]
        assert_change(fresh(spot, 0.1 * vol_shock), today, found.shocks[row, 0], room)
    step = 0.1 * np.sqrt(model.xi * product.dates[0])
    for name, move, size in ("delta", {"spot": step}, 100 * step), ("vega", {"vol": 0.02}, 0.02):
        change = 2 * size * getattr(found, name)
        room = 2 * size * allowed(found, name) + STEP * abs(change)
        assert_change(fresh(**move), fresh(**{n: -by for n, by in move.items()}), change, room)


def test_the_quintics_high_coefficients(backend):
    """Fresh prices give these, and a separate Euler scheme about -3.3, -36 and -91."""
    options = {"log_strike": 0, "paths": 2**12, "backend": backend}
    greeks, slopes = (
        rb.price(QUINTIC, 1, greeks=True, **options),
        rb.jacobian(QUINTIC, 1, **options),
    )
    assert_agrees(greeks, "d_coefficient_4", -3.27)
    assert_agrees(greeks, "d_coefficient_5", -37.8)
    assert greeks.d_coefficient_5_stderr < 2
    place = slopes.parameters.index("coefficient_5")
    assert_within(slopes.jacobian[place], -95, SIGMAS * slopes.jacobian_stderr[place] + 2)


def test_a_bermudan_under_a_large_shock_is_worth_what_it_is_afresh():
    put, dates = rb.Bermudan(np.arange(1, 7) / 24, 100), np.arange(1, 7) / 24
    book = pd.DataFrame({"product": [put], "quantity": 1})
    shocks = {"spot_shocks": [-0.2], "vol_shocks": [0]}
    found = rb.risk(book, MODEL, market=rb.Market(100, 0.05), tol=2e-4, **shocks)
    shocked = found.value + found.shocks[0, 0]
    room = allowed(found, "value") + allowed(found, "shocks")[0, 0]
    assert_within(shocked, 19.798, room)
    assert shocked + room > 100 * np.exp(-0.05 * dates[0]) - 80
    assert room < 0.1


def bermudan_put_under_black(dates, strike, vol, spot=100.0, rate=0.05):
    """By quadrature on a grid of the spot's logarithm, for even dates."""
    x, dt = np.linspace(-1, 1, 2001), dates[0]
    moves = norm.pdf(x - x[:, None], (rate - vol**2 / 2) * dt, vol * np.sqrt(dt)) * (x[1] - x[0])
    paid = np.maximum(strike - spot * np.exp(x), 0)
    worth = np.zeros(len(x))
    for _ in dates:
        worth = np.exp(-rate * dt) * moves @ np.maximum(worth, paid)
    return worth[len(x) // 2]


@pytest.mark.parametrize("strike", [100, 115])
def test_a_bermudans_vega_and_vol_shocks_where_the_vol_does_not_move(strike):
    dates, flat = np.arange(1, 14) / 52, rb.RoughBergomi(0.1, 0, 0, 0.04)
    book = pd.DataFrame({"product": [rb.Bermudan(dates, strike)], "quantity": 1})
    shocks = {"spot_shocks": [0], "vol_shocks": [-0.1, 0.1]}
    found = rb.risk(book, flat, market=rb.Market(100, 0.05), tol=2e-4, **shocks)
    low, down, today, up, high = (
        bermudan_put_under_black(dates, strike, vol) for vol in (0.1, 0.199, 0.2, 0.201, 0.3)
    )
    assert_within(found.vega, (up - down) / 0.002, allowed(found, "vega") + 0.1)
    assert_within(found.shocks[0], [low - today, high - today], allowed(found, "shocks")[0] + 0.002)


def test_float32_keeps_the_digits_of_small_moves_at_a_low_vol_of_vol(backend):
    """The ratio is 1.597 by the expansion in eta of Bourgey, Delemotte and De Marco."""
    calm = rb.RoughBergomi(0.1, 0.2, -0.9, 0.235**2)
    book = pd.DataFrame({"maturity": [0.75], "strike": 100, "kind": "call", "quantity": 1})
    options = {"market": rb.Market(100), "spot_shocks": 0, "vol_shocks": 0, "paths": 2**12}
    single, double = (
        rb.risk(book, calm, dtype=dtype, backend=backend, **options)
        for dtype in ("float32", "float64")
    )
    for name in "theta", "hedge_delta", "vega_by_segment":
        np.testing.assert_allclose(getattr(single, name), getattr(double, name), rtol=1e-5)
    if backend.name == "native":
        skew = rb.atm_skew(calm, 0.25, paths=2**19, backend=backend)
        assert_within(skew.ssr, 1.597, allowed(skew, "ssr"))


def curve_that_starts_at(vol):
    return replace(MODEL, xi=rb.ForwardVariance([1 / 365, 2], [vol**2, 0.04]))


def test_one_day_does_not_set_a_hedge_that_is_held_for_weeks():
    def hedge(vol, **options):
        model = curve_that_starts_at(vol)
        return rb.price(model, 1, strike=1, kind="call", greeks=True, **options).hedge_delta

    flat = hedge(0.2)
    assert hedge(0.2, hedge_horizon=0.04) == pytest.approx(flat, abs=1e-12)
    for vol in 0.1, 0.3:
        with pytest.warns(rb.ModelWarning, match=rf"{vol:.1%}.*two weeks.*hedge_horizon="):
            instant = hedge(vol)
        assert instant == hedge(vol, hedge_horizon=0)
        assert abs(hedge(vol, hedge_horizon=0.04) - flat) < 0.01 < abs(instant - flat) / 5


CALL = pd.DataFrame({"maturity": [1], "strike": 100, "kind": "call", "quantity": 1})
FEW = {"paths": 2048}
HEDGES = {
    "atm_skew": lambda model, **more: rb.atm_skew(model, 1, **FEW, **more).ssr,
    "price_exotic": lambda model, **more: (
        rb.price_exotic(model, rb.Asian([0.5, 1], 1), greeks=True, **FEW, **more).hedge_delta
    ),
    "price_book": lambda model, **more: rb.price_book(
        CALL, model, market=rb.Market(100), greeks=True, **FEW, **more
    )["hedge_delta"][0],
    "risk": lambda model, **more: (
        rb.risk(CALL, model, market=rb.Market(100), **FEW, **more).hedge_delta
    ),
}


@pytest.mark.parametrize("call", HEDGES)
def test_every_call_that_hedges_takes_a_horizon(call):
    hedge, weekend = HEDGES[call], curve_that_starts_at(0.1)
    with pytest.warns(rb.ModelWarning, match="next instant") as caught:
        instant = hedge(weekend)
    flat, held = hedge(curve_that_starts_at(0.2)), hedge(weekend, hedge_horizon=0.04)
    assert (len(caught), abs(held - flat) < abs(instant - flat) / 10) == (1, True)
    with pytest.raises(rb.InputError, match="hedge_horizon is -1"):
        hedge(weekend, hedge_horizon=-1)


@pytest.mark.parametrize("greeks", [False, True])
def test_a_product_has_the_status_that_it_has_alone(greeks):
    """Ten years on, most of this model's spots have fallen to nothing."""
    wild = rb.RoughBergomi(0.3, 3, -0.9, rb.ForwardVariance([0.25, 10], [0.04, 4]))
    note = rb.Payoff([0.25], lambda spots: np.clip(spots[:, -1], 0.5, 1.25), scale=1)
    early = [note, rb.Asian([0.1, 0.2], 1), rb.Cliquet([0.1, 0.2], -0.1, 0.1)]
    found = rb.price_exotic(wild, [*early, rb.Asian([10], 1)], paths=2**14, greeks=greeks)
    assert found.status.tolist() == ["ok", "ok", "ok", "heavy_tails"]
    assert found.price[0] == rb.price_exotic(wild, note, paths=2**14).price
