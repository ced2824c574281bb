import os
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.interpolate import PchipInterpolator
from scipy.special import ndtr

import gpu_rbergomi as rb
from cpu_fallback.native_backend import NativeBackend
from gpu_rbergomi.calibration.swaps import positive_curve, variance_swaps
from tests.support import ROOT, SIGMAS, assert_within, rbergomi

pytestmark = pytest.mark.usefixtures("native")
MATURITY = np.array([[0.05], [0.25], [0.6], [1.5]])
CURVE = rb.ForwardVariance(MATURITY.ravel(), [0.03, 0.045, 0.04, 0.06])
CHAIN = ROOT / "examples/chain.csv"
SHAPE = ("hurst", "eta", "rho")


def made_up(model, reach=(-0.35, 0.2), maturity=MATURITY):
    k = np.sqrt(maturity) * np.linspace(*reach, 41)
    vol = rb.price(model, maturity, log_strike=k, paths=2**19, seed=2**40).implied_vol
    return rb.Quotes.from_vols(maturity, k, vol)


@pytest.fixture(scope="module")
def quotes(native):
    k = np.sqrt(MATURITY) * np.linspace(-1.6, 0.6, 60)
    options = {"paths": 2**19, "seed": 2**40, "backend": native}
    vol = rb.price(
        rb.RoughBergomi(0.15, 1.2, -0.7, CURVE), MATURITY, log_strike=k, **options
    ).implied_vol
    return rb.Quotes.from_vols(MATURITY, k, vol)


@pytest.mark.parametrize("truth", [(0.07, 1.9, -0.9), (0.3, 1.0, -0.3), (0.04, 2.6, -0.65)])
def test_known_parameters_are_recovered(truth):
    fit = rb.calibrate(made_up(rb.RoughBergomi(*truth, CURVE)))
    # Beside the noise, the grid may leave 5e-4 of vol, which is worth about this much of each.
    allowed = SIGMAS * np.array([fit.stderr[name] for name in SHAPE]) + [0.004, 0.02, 0.005]
    assert_within([getattr(fit.model, name) for name in SHAPE], truth, allowed)
    assert (allowed < [0.02, 0.12, 0.04]).all()
    np.testing.assert_allclose(fit.model.xi.values, CURVE.values, rtol=0.03)
    assert fit.converged
    assert fit.rmse < 5e-4


def test_the_parameters_are_those_of_continuous_time():
    """Fitted on one coarse grid, the same quotes give a very different answer."""
    market = made_up(rb.RoughBergomi(0.07, 1.9, -0.9, CURVE))
    continuous, on_grid = (rb.calibrate(market, hurst=0.07, steps=n).model for n in (None, 32))
    assert abs(continuous.rho + 0.9) < 0.01 < 0.04 < abs(on_grid.rho + 0.9)


@pytest.mark.slow
def test_the_reported_errors_are_those_over_seeds(quotes):
    """A deviation from 30 fits is good to 13%."""
    fits = [rb.calibrate(quotes, paths=2048, steps=32, seed=16 * run) for run in range(30)]
    for name in SHAPE:
        spread = np.std([getattr(fit.model, name) for fit in fits], ddof=1)
        assert 0.6 < np.mean([fit.stderr[name] for fit in fits]) / spread < 1.6, name


@pytest.mark.parametrize("errors", ["independent", "by expiry", "within the spread"])
@pytest.mark.slow
def test_the_errors_from_the_quotes_are_those_over_noisy_markets(errors):
    """A deviation from 40 fits is good to 11%."""
    maturity = np.geomspace(0.05, 1.5, 12 if errors == "by expiry" else 4)[:, None]
    k = np.sqrt(maturity) * np.linspace(-0.25, 0.12, 15)
    model = rb.RoughBergomi(0.2, 1.5, -0.7, 0.04)
    options, rng = {"paths": 2048, "steps": 8}, np.random.default_rng(0)
    vol = rb.price(model, maturity, log_strike=k, **options).implied_vol

    def fit():
        noise = 1e-3 * rng.normal(size=k.shape)
        if errors == "by expiry":
            noise = 2 * noise[:, :1] * np.linspace(-1, 1, 15)
        market = rb.Quotes.from_vols(maturity, k, vol + noise)
        return rb.calibrate(market, initial=model, min_delta=0.01, **options)

    fits = [fit() for _ in range(40)]
    claimed = fits
    if errors == "within the spread":  # which is as wide as that noise, about exact mids
        exact, half = rb.Quotes.from_vols(maturity, k, vol), np.sqrt(3) * 1e-3
        market = replace(exact, bid=exact.mid - half, ask=exact.mid + half)
        claimed = [rb.calibrate(market, min_delta=0.01, **options)]
    for name in SHAPE:
        spread = np.std([getattr(each.model, name) for each in fits], ddof=1)
        ratio = np.mean([each.quote_stderr[name] for each in claimed]) / spread
        # Errors that go together can also cancel, and then the larger estimate is too large.
        assert 0.67 < ratio < (2.5 if errors == "by expiry" else 1.5), name


def test_few_paths_are_spent_far_from_the_fit_and_fewer_from_yesterdays(quotes):
    class Counting(NativeBackend):
        paths = 0

        def __init__(self):
            super().__init__()
            self.compiled = None  # as a recording would go uncounted

        def path_functionals(self, simulation, samples, poll):
            self.paths += 2 * len(samples) * simulation.scenarios
            return super().path_functionals(simulation, samples, poll)

    yesterday = rb.calibrate(replace(quotes, mid=quotes.mid + 0.005))
    backends = Counting(), Counting()
    cold = rb.calibrate(quotes, backend=backends[0], threads=1)
    warm = rb.calibrate(quotes, initial=yesterday, backend=backends[1], threads=1)
    assert backends[1].paths < backends[0].paths < 5 * 2**14 * len(MATURITY)
    for name, error in cold.stderr.items():
        assert_within(getattr(warm.model, name), getattr(cold.model, name), error)


def test_a_start_far_from_the_fit_or_outside_the_bounds_does_no_harm(quotes):
    start = rb.RoughBergomi(0.5, 9, 0.5, 1)
    fit = rb.calibrate(quotes, initial=start, bounds={"rho": (-1, 0)})
    assert fit.converged
    assert_within([getattr(fit.model, name) for name in SHAPE], [0.15, 1.2, -0.7], 0.02)


def test_one_expiry_settles_although_its_valley_is_curved():
    k, vol = np.linspace(-0.1364, 0.0758, 5), [0.2226, 0.2030, 0.1834, 0.1676, 0.1603]
    fit = rb.calibrate(rb.Quotes.from_vols(0.1698, k, vol))
    assert (fit.converged, fit.rmse < 6e-4) == (True, True)
    assert fit.quote_stderr["eta"] > 0.1


def test_variance_swaps_are_the_curves_averages(quotes):
    swaps = variance_swaps(quotes)
    np.testing.assert_allclose(swaps.rate, CURVE.variance_swap(swaps.maturity), rtol=0.005)
    assert not len(swaps.lacks_wing)


def test_with_the_curve_fit_off_it_is_the_swap_curve(quotes):
    fit = rb.calibrate(quotes, fit_curve=False)
    np.testing.assert_allclose(
        fit.model.xi.variance_swap(MATURITY.ravel()), fit.variance_swaps.rate
    )
    assert fit.rmse < 1e-3


@given(st.lists(st.floats(1e-3, 2), min_size=1, max_size=12))
def test_the_curve_is_positive_whatever_the_rates(rates):
    maturity = np.cumsum(np.linspace(0.01, 0.5, len(rates)))
    assert positive_curve(maturity, np.array(rates)).values.min() >= 0.0999 * min(rates)


def test_calendar_arbitrage_and_missing_wings_are_reported():
    market = rb.Quotes.from_vols([[0.5], [0.55], [1]], [-0.05, 0, 0.05], [[0.3], [0.2], [0.25]])
    fit = rb.calibrate(market, hurst=0.1, rho=0, paths=2048)
    assert (fit.model.xi.values > 0).all()
    for expected in "calendar arbitrage", "A wing is missing at 3 of 3", "eta rests on a bound":
        assert expected in " ".join(fit.warnings)


@pytest.mark.parametrize(
    "fixed", [{"hurst": 0.2}, {"xi": 0.04}, {"hurst": 0.2, "eta": 1, "rho": -0.5}]
)
def test_any_parameter_can_be_fixed(quotes, fixed):
    fit = rb.calibrate(quotes, paths=2048, **fixed)
    assert {name: getattr(fit.model, name) for name in fixed} == fixed
    assert set(fit.stderr) == set(fit.quote_stderr) == set(SHAPE) - set(fixed)


def test_the_money_is_matched_even_by_the_wrong_shape(quotes):
    model = rb.calibrate(quotes, hurst=0.4, eta=2, rho=-0.2).model
    market = [np.interp(0, quotes.log_strike[w], quotes.mid[w]) for _, w in quotes.expiries()]
    assert_within(
        rb.price(model, MATURITY.ravel(), log_strike=0, tol=3e-4).implied_vol, market, 1e-3
    )


def test_the_report_is_of_the_quotes_in_range_on_a_fresh_seed(quotes):
    spread = replace(quotes, bid=quotes.mid - [0.01, -0.01] * 120, ask=quotes.mid + 0.02)
    ticks = []
    fit = rb.calibrate(
        spread, max_maturity=1, seed=5, progress=lambda *report: ticks.append(report)
    )
    assert fit.repriced.seed == 6
    assert fit.quotes.dropped["outside the range of maturities"] == 60
    assert np.abs(fit.quotes.delta - 0.5).max() <= 0.45
    assert fit.inside_spread == pytest.approx(0.5, abs=0.02)
    frame, table = fit.to_frame(), fit.by_expiry()
    assert fit.rmse == pytest.approx(np.sqrt(((frame.model_vol - frame.mid_vol) ** 2).mean()))
    assert np.average(np.square(table["rmse"]), weights=table["quotes"]) == pytest.approx(
        fit.rmse**2
    )
    assert len(ticks) > 3


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"min_maturity": 5}, "0 of the 240 usable quotes are in range"),
        ({"min_delta": 5}, "If this is a percentage"),
        ({"hurst": 0.7}, "hurst is 0.7"),
        ({"bounds": {"rho": (0, -1)}}, "must be a low and a high"),
        ({"spot": 100}, "already read"),
        ({"initial": "model.json"}, "initial is 'model.json', but must be a RoughBergomi"),
    ],
)
def test_bad_arguments(quotes, arguments, message):
    with pytest.raises(rb.InputError, match=message):
        rb.calibrate(quotes, **arguments)


def test_the_command_gives_a_model_that_prices_and_a_picture(tmp_path):
    done = rbergomi(
        "calibrate",
        CHAIN,
        "-o",
        "model.json",
        "--plot",
        "fit.png",
        cwd=tmp_path,
        env=os.environ | {"PYTHONIOENCODING": "ascii"},
    )
    assert done.returncode == 0
    assert "100% inside the spread" in done.stdout
    assert "note: The valuation date is 2027-01-15" in done.stderr
    assert "outside the range of deltas" in done.stderr
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    model = rb.RoughBergomi.load(tmp_path / "model.json")
    assert_within([model.hurst, model.eta, model.rho], [0.07, 1.9, -0.9], [0.01, 0.06, 0.02])
    again = rbergomi(
        "calibrate", CHAIN, "--initial", "model.json", "-o", "model.json", cwd=tmp_path
    )
    assert (again.returncode, again.stdout.count("from the quotes")) == (0, 3)
    (tmp_path / "book.csv").write_text("maturity,log_strike\n0.5,0\n")
    assert rbergomi("price", "book.csv", "--model", "model.json", cwd=tmp_path).returncode == 0


def test_the_picture_has_a_panel_for_each_expiry_and_the_curve(quotes):
    figure = rb.plot_calibration(rb.calibrate(quotes, paths=1024))
    assert [axes.get_title() for axes in figure.axes] == [
        "18 days",
        "91 days",
        "219 days",
        "1.50 years",
        "",
    ]


def test_the_command_refuses_a_bad_output_before_it_starts(tmp_path):
    done = rbergomi("calibrate", CHAIN, "--plot", "fit.bmp", cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert "must be one of .png" in done.stderr


def test_every_back_end_finds_the_same_parameters(backend):
    maturity, k = np.array([[0.1], [1]]), np.linspace(-0.1, 0.08, 5)
    quotes = rb.Quotes.from_vols(maturity, k, 0.2 - 0.25 * k / maturity**0.35 + 0.2 * k**2)
    found, expected = (rb.calibrate(quotes, paths=512, backend=each) for each in (backend, "numpy"))
    assert found.repriced.backend == backend.name
    for name, error in expected.stderr.items():
        assert_within(getattr(found.model, name), getattr(expected.model, name), error / 10)


def test_variance_swaps_are_the_integrals_of_scipys_monotone_cubics():
    rng, counts = np.random.default_rng(0), [1, 2, 3, 3, 4, 9, 40]
    maturity = np.repeat(np.arange(1, 8) / 4, counts)
    k = np.concatenate([np.sort(rng.uniform(-0.4, 0.3, count)) for count in counts])
    quotes = rb.Quotes.from_vols(maturity, k, rng.uniform(0.2, 0.3, len(k)).round(2))
    for (time, own), rate in zip(quotes.expiries(), variance_swaps(quotes).rate, strict=True):
        deviation = quotes.mid[own] * np.sqrt(time)
        delta = ndtr(quotes.log_strike[own] / deviation + deviation / 2)
        variance, delta = quotes.mid[own][delta.argsort()] ** 2, np.sort(delta)
        wanted = delta[0] * variance[0] + (1 - delta[-1]) * variance[-1]
        if len(delta) > 1:
            wanted += PchipInterpolator(delta, variance).integrate(delta[0], delta[-1])
        assert rate == pytest.approx(wanted, rel=1e-9)


def test_many_expiries_take_all_the_paths_at_a_few_and_still_give_the_model_back(native):
    model = rb.RoughBergomi(0.1, 1.9, -0.8, rb.ForwardVariance([0.2, 2], [0.03, 0.05]))
    maturity = np.sort(np.append(np.geomspace(0.03, 1.5, 23), 0.2))[:, None]
    truth = rb.price(
        model,
        maturity,
        log_strike=np.sqrt(maturity) * np.linspace(-0.3, 0.1, 9),
        paths=2**16,
        seed=9,
    )
    fit = rb.calibrate(
        rb.Quotes.from_vols(
            *(a.ravel() for a in (truth.maturity, truth.log_strike, truth.implied_vol))
        )
    )
    assert fit.rmse < 2.5e-4
    for name, value in model.parameters().items():
        assert_within(getattr(fit.model, name), value, SIGMAS * 1.5 * fit.stderr[name] + 0.002)
