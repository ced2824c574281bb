"""The cell scheme's limit, its order, and the tolerance that rests on them."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks import exact
from benchmarks.random_models import Case, event_cases, random_cases
from benchmarks.tolerance import fine_vols
from gpu_rbergomi.estimators import Estimator
from gpu_rbergomi.schemes import cells, extrapolation, maps
from gpu_rbergomi.schemes.cells import subgrid_part
from tests.support import (
    ESTIMATORS,
    MODEL,
    ROOT,
    SIGMAS,
    STRIKES,
    assert_within,
    hold_the_grid,
    smile,
)

pytestmark = pytest.mark.usefixtures("native")
SMOOTH = rb.RoughBergomi(0.2, 1.5, -0.7, 0.04)


def on_grid(model, maturity, k, steps, paths=2**18):
    """In continuous time, from a finest grid of `steps`."""
    return fine_vols([Case(model, maturity, [k])], steps, paths, seed=0)


def measured_order(vols):
    coarse, middle, fine = vols
    return np.log((coarse - middle) / (middle - fine)) / np.log(4)


def discretise_in_numpy(monkeypatch):
    """Where a test can change the scheme."""
    monkeypatch.setattr(Estimator, "recipes", ())


def on_single_grids(monkeypatch, model, maturity, k, grids):
    """The cell scheme's vols with no extrapolation."""
    discretise_in_numpy(monkeypatch)
    finest_alone = np.array([[[1.0, 0, 0], [0, 0, 0]]])
    monkeypatch.setattr(
        extrapolation, "richardson_weights", lambda _, s, __: finest_alone[..., : s.shape[1]]
    )
    return np.ravel([on_grid(model, maturity, k, steps, 2**20).implied_vol for steps in grids])


@pytest.mark.parametrize(
    ("model", "maturity", "k"),
    [
        (MODEL, 0.25, 0.1246),
        (rb.RoughBergomi(0.19, 1.77, -0.75, 0.04), 1, 0.22),
        (rb.RoughBergomi(0.03, 3.5, -0.9, 0.04), 1, 0.15),
    ],
)
def test_the_order_of_convergence_is_the_one_assumed(model, maturity, k, monkeypatch):
    vols = on_single_grids(monkeypatch, model, maturity, k, (16, 64, 256))
    squared_scale = model.eta**2 / 4 * (maturity / 64) ** (2 * model.hurst)
    seen = np.exp(-squared_scale * subgrid_part(np.array([model.hurst])).variance.item())
    # Noise of 1e-5 in differences of 1e-4 or more is 0.07 in the order. Terms of higher order
    # add as much again.
    assert_within(measured_order(vols), extrapolation.order(model.hurst, seen), 0.2)


def uncorrected(*arguments):
    coupling = cells.cell_coupling(*arguments)
    return coupling._replace(correction=0 * coupling.correction)


def test_the_correction_removes_most_of_the_error(monkeypatch):
    """At the 5-delta call of ten_smiles.csv."""
    corrected = on_single_grids(monkeypatch, MODEL, 0.25, 0.1246, [64])
    monkeypatch.setattr(maps, "cell_coupling", uncorrected)
    bare = on_single_grids(monkeypatch, MODEL, 0.25, 0.1246, [64])
    assert abs(corrected - 0.14845) < 4e-4 < 1.4e-3 < abs(bare - 0.14845)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_every_estimator_has_the_correction(estimator, monkeypatch):
    """It is worth 0.25 vol points here, and has little noise of its own on common paths."""
    options = {"estimator": estimator, "paths": 2**18}
    hold_the_grid(monkeypatch, 16)
    corrected = [smile(log_strike=0.1246, **options | more) for more in ({}, {"estimator": "auto"})]
    monkeypatch.setattr(maps, "cell_coupling", uncorrected)
    discretise_in_numpy(monkeypatch)
    bare = [smile(log_strike=0.1246, **options | more) for more in ({}, {"estimator": "auto"})]
    own, autos = (b.price - c.price for b, c in zip(bare, corrected, strict=True))
    assert own == pytest.approx(autos, rel=0.15)
    assert autos > 0.04 * corrected[1].price


def test_the_ten_smiles_are_within_tol(backend):
    rows = np.loadtxt(ROOT / "benchmarks/ten_smiles.csv", delimiter=",", skiprows=1)
    for rows_of_smile in rows.reshape(10, 5, -1):
        *parameters, maturity = rows_of_smile[0, :5]
        k, vol, uncertainty = rows_of_smile[:, 5:].T
        found = smile(rb.RoughBergomi(*parameters), maturity, k, backend=backend)
        assert (found.status == "ok").all()
        assert_within(found.implied_vol, vol, 1e-3 + uncertainty)


def test_a_curve_that_is_finer_than_the_cells_lowers_the_skew():
    """Every grid of cells sees this curve as flat. The hybrid scheme's steps are its pieces."""
    curve = rb.ForwardVariance(np.arange(1, 1025) / 1024, np.tile([0.01, 0.07], 512))
    jagged, flat = (rb.RoughBergomi(0.3, 1.5, -0.8, xi) for xi in (curve, 0.04))
    found, smooth = (on_grid(model, 1, -0.3, 64) for model in (jagged, flat))
    fine = smile(jagged, 1, -0.3, steps=1024, paths=2**17)
    noise = np.hypot(found.implied_vol_stderr, fine.implied_vol_stderr)
    assert_within(found.implied_vol, fine.implied_vol, SIGMAS * noise + 1e-4)  # and its own grid's
    assert smooth.implied_vol - fine.implied_vol > 2e-3


@pytest.mark.parametrize("hurst", [0.45, 0.499, 0.5])
def test_full_correlation_is_sound_where_no_variance_is_left_to_black(hurst):
    model, k = rb.RoughBergomi(hurst, 1.5, -1, 0.04), [-0.3, 0, 0.15]
    hybrid = [smile(model, 1, k, steps=steps, paths=2**17) for steps in (128, 256)]
    limit = 2 * hybrid[1].implied_vol - hybrid[0].implied_vol
    for steps in 64, 1024:
        found = fine_vols([Case(model, 1, k)], steps, 2**16)
        noise = np.hypot(found.implied_vol_stderr, 2 * hybrid[1].implied_vol_stderr)
        assert_within(found.implied_vol, limit, SIGMAS * noise)
        assert (found.implied_vol_stderr < 2e-4).all()


def test_where_a_cell_hides_nearly_all_the_vol_the_grids_still_agree():
    """The correction is then a product of very large and very small factors."""
    model = rb.RoughBergomi(0.005, 8, -0.6, 0.04)
    coarse, fine = (on_grid(model, 1, 0.1, steps, 2**14) for steps in (64, 4096))
    noise = np.hypot(coarse.implied_vol_stderr, fine.implied_vol_stderr)
    assert_within(coarse.implied_vol, fine.implied_vol, SIGMAS * noise + coarse.implied_vol_bias)


def test_where_spikes_hold_the_variance_the_bias_allows_for_a_slow_order():
    model = rb.RoughBergomi(0.01, 9.5, -0.6, 0.04)
    coarse, fine = (on_grid(model, 1, 0.0, steps, 2**15) for steps in (64, 4096))
    assert 4e-3 < coarse.implied_vol - fine.implied_vol < coarse.implied_vol_bias


def test_the_hybrid_scheme_is_of_first_order_when_it_is_smooth():
    vols = [smile(SMOOTH, 0.5, 0.12, steps=n, paths=2**20).implied_vol for n in (16, 64, 256)]
    assert_within(measured_order(vols), 1, 0.1)


def test_extrapolation_removes_most_of_the_bias_and_reports_the_rest(monkeypatch):
    case = rb.RoughBergomi(0.05, 3.5, -0.8, 0.04), 1, 0.15
    coarse, fine = (on_grid(*case, steps) for steps in (64, 1024))
    noise = np.hypot(coarse.implied_vol_stderr, fine.implied_vol_stderr)
    assert_within(coarse.implied_vol, fine.implied_vol, coarse.implied_vol_bias + 2 * noise)
    assert fine.implied_vol_bias < coarse.implied_vol_bias < 1.5e-3
    assert fine.implied_vol - on_single_grids(monkeypatch, *case, [64]) > 1e-3


def test_both_schemes_agree_with_an_exact_simulation():
    k = [-0.2, 0, 0.12]
    coarse, fine = exact.exact_prices(SMOOTH, 0.5, k, [16, 64], batches=60).swapaxes(0, 1)
    for prices, steps in (coarse, 16), (fine + (fine - coarse) / 3, None):
        vol, noise = exact.vols_and_errors(prices, 0.5, k)
        found = smile(SMOOTH, 0.5, k, steps=steps, paths=2**18)
        assert_within(found.implied_vol, vol, SIGMAS * np.hypot(noise, found.implied_vol_stderr))


@pytest.mark.parametrize("estimator", ["auto", "mixed", "antithetic"])
@pytest.mark.slow
def test_the_standard_error_takes_in_the_noise_of_extrapolating(estimator):
    """A deviation from 500 runs is good to about 3.5%."""
    runs = [smile(estimator=estimator, paths=4096, seed=seed) for seed in range(500)]
    claimed = np.sqrt(np.mean([run.implied_vol_stderr**2 for run in runs], axis=0))
    np.testing.assert_allclose(
        claimed, np.std([run.implied_vol for run in runs], axis=0), rtol=0.15
    )


@pytest.mark.parametrize("model", [MODEL, SMOOTH])
@pytest.mark.slow
def test_intervals_hold_the_truth_on_the_smallest_run(model):
    """The share of 1,000 is good to 0.7%."""
    truth = fine_vols([Case(model, 0.25, STRIKES)], 256, 2**21).implied_vol
    runs = [smile(model, tol=0.1, seed=seed) for seed in range(1000)]
    assert {(run.paths, run.steps) for run in runs} == {(1024, 32)}
    held = [abs(run.implied_vol - truth[0]) <= 1.96 * run.implied_vol_stderr for run in runs]
    assert_within(np.mean(held, axis=0), 0.95, 0.03)


@pytest.mark.parametrize("draw", [random_cases, pytest.param(event_cases, marks=pytest.mark.slow)])
def test_tol_holds_on_random_models(draw):
    cases = list(draw(12, seed=3))
    fine = fine_vols(cases, steps=1024, paths=2**17)
    for tol in 1e-3, 5e-3:
        runs = [smile(*case, tol=tol, seed=seed) for seed, case in enumerate(cases)]
        assert np.mean(np.abs([run.implied_vol for run in runs] - fine.implied_vol) <= tol) >= 0.93
