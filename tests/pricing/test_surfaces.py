"""Surfaces, which are read off the smiles of a few maturities; and the interpolator under them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import dblquad
from scipy.stats import binom

import gpu_rbergomi as rb
from benchmarks import plans
from gpu_rbergomi.estimators.european import EuropeanEstimates
from gpu_rbergomi.models.skew import first_order_skew
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.european import smiles
from gpu_rbergomi.pricing.european.interpolation import (
    InMaturity,
    Places,
    Stencil,
    differences,
    time_axis,
)
from gpu_rbergomi.pricing.european.search import node_vols
from gpu_rbergomi.pricing.european.surfaces import SurfaceNodes, spread_out
from gpu_rbergomi.products.status import all_ok
from tests.support import MODEL, SIGMAS, assert_identical, assert_within

MATURITY = np.geomspace(0.01, 2, 40)
STEP = rb.ForwardVariance([0.1, 1], [0.02, 0.08])


def strikes(model, deviations=(-2, -1, -0.5, 0, 0.5, 0.9)):
    return np.outer(np.sqrt(model.curve.variance_swap(MATURITY) * MATURITY), deviations)


def surface(model, **options):
    return rb.price(
        model, MATURITY[:, None], **{"log_strike": strikes(model), "tol": 5e-3} | options
    )


def simulated(model, tol=5e-3):
    plan = rb.prepare(model, MATURITY[:, None], log_strike=strikes(model), tol=tol)
    return np.unique(np.concatenate([s.simulated.maturity for s in plan._blueprint.stages]))


def test_a_smooth_curve_takes_few_maturities_and_an_event_takes_more_near_it(native):
    assert len(simulated(MODEL)) == 4
    nodes = simulated(replace(MODEL, xi=STEP))
    added = np.setdiff1d(nodes, simulated(MODEL))
    assert 4 < len(nodes) < 15
    assert ((added > 0.07) & (added < 0.5)).mean() > 0.5


@pytest.mark.parametrize(
    "model",
    [
        replace(MODEL, xi=STEP),  # which needs the events' part of the gap
        rb.RoughBergomi(0.2, 2.3, -0.95, 0.04),  # the trend's last term, and the neighbouring x
        rb.RoughBergomi(0.2, 1.5, -0.95, 0.04),  # the steepness
    ],
    ids=["event", "trend", "steep"],
)
def test_the_gap_covers_what_reading_off_loses(native, model):
    """On exact nodes, so that there is no noise to hide it in."""
    x, table = np.linspace(-2.2, 1.7, 14), ModelTable.of([model])
    deviation, own = strikes(model, [1])[:, 0], spread_out(MATURITY, 4)
    k = np.outer(deviation / 2, np.sinh(x))
    truth = rb.price(model, MATURITY[:, None], log_strike=k, paths=2**15)
    nodes = SurfaceNodes(MATURITY, deviation, own, x, np.arange(40).repeat(14), k.ravel())
    known = truth.implied_vol[own].ravel()
    vol, _, gap = nodes.under(table).read(smiles.NodeVols(known, np.zeros((2, len(known))), None))
    lost = np.abs(vol - truth.implied_vol.ravel())
    is_large = lost > 2e-4 + 2 * truth.implied_vol_stderr.ravel()
    assert is_large.sum() > 10
    assert (lost <= gap)[is_large].mean() > 0.9
    assert np.median(gap[is_large] / lost[is_large]) < 15


@pytest.mark.parametrize("curve", [plans.flat, plans.jagged, plans.earnings])
def test_tol_is_true_for_price_and_for_plans(native, curve):
    """A surface's errors go together, so each counts as one trial, by one option of it."""
    cases = list(plans.surfaces(curve, 4, paths=2**13))
    hits, rng = [], np.random.default_rng(0)
    for seed in range(24):
        case = cases[seed % len(cases)]
        for found in plans.three_ways(case, 4e-3, seed):
            errors = np.abs(found.implied_vol - case.truth)[found.status == "ok"]
            assert errors.size > found.status.size / 5
            assert np.sqrt(np.mean(errors**2)) < 2e-3
            hits.append(rng.choice(errors) <= 4e-3)
    assert sum(hits) >= binom.ppf(1e-4, len(hits), 0.95)


def test_its_stderr_is_that_over_seeds(native):
    runs = [surface(replace(MODEL, xi=STEP), seed=seed) for seed in range(100)]
    claimed = np.sqrt(np.mean([run.implied_vol_stderr**2 for run in runs], axis=0))
    ratio = claimed / np.std([run.implied_vol for run in runs], axis=0)
    assert 1 - SIGMAS / np.sqrt(2 * len(runs)) < ratio.min() < ratio.max() < 1.6


def test_a_models_surface_does_not_depend_on_the_others(backend):
    models, k = [replace(MODEL, xi=STEP, hurst=0.2), MODEL], strikes(MODEL, [-1, 0, 0.5])
    both = (
        surface(models[0], log_strike=k, backend=backend),
        surface(MODEL, log_strike=k, backend=backend),
    )
    together = rb.price(models, MATURITY[:, None], log_strike=k, tol=5e-3, backend=backend)
    for place, alone in enumerate(both):
        assert_identical(alone, together, place)


def test_a_maturity_with_a_far_strike_is_simulated_itself(native):
    k = strikes(MODEL)
    k[7, -1] *= 4
    found, alone = (
        surface(MODEL, log_strike=k),
        rb.price(MODEL, MATURITY[7], log_strike=k[7], tol=5e-3),
    )
    assert_identical(alone, found, 7)


@pytest.mark.parametrize(
    ("model", "maturity"),
    [
        (rb.RoughBergomi(0.5, 5, -0.9, 0.04), MATURITY),
        (rb.RoughBergomi(0.5, 0.5, -0.9, 0.04), np.geomspace(1e-8, 1e-3, 40)),
    ],
    ids=["skew", "skews_far_apart"],
)
def test_a_wild_model_is_not_read_off_a_surface(native, model, maturity):
    at = {"maturity": maturity[:, None], "log_strike": np.zeros((1, 1)), "tol": 2e-2}
    for nodes_of, is_surface in (model, False), (MODEL, True):
        nodes = rb.prepare(nodes_of, **at)._blueprint.stages[0].nodes
        assert isinstance(nodes, SurfaceNodes) == is_surface
    vols = np.full(len(nodes.simulated) * len(nodes.x), 0.2)
    known = smiles.NodeVols(np.tile(vols, 2), np.zeros((2, 2 * len(vols))), None)
    tame, wild = nodes.under(ModelTable.of([MODEL, model])).read(known).gap.reshape(2, -1)
    assert np.isfinite(tame).all()
    assert np.isinf(wild).all()


def test_a_node_whose_bias_is_unbounded_is_doubted_and_spoils_no_other():
    found = EuropeanEstimates._make([np.full(3, 0.01)] * len(EuropeanEstimates._fields))
    known = node_vols(found._replace(status=all_ok(3), vol_bias=np.array([0, np.inf, 0])))
    assert known.is_doubted.tolist() == [False, True, False]
    assert np.isfinite(known.errors).all()


def test_greeks_and_a_books_total_agree_with_those_on_fixed_paths(native):
    found, fine = (surface(MODEL, greeks=True, **o) for o in ({}, {"tol": None, "paths": 2**14}))
    for name in "delta", "vega":
        noise = np.hypot(getattr(found, f"{name}_stderr"), getattr(fine, f"{name}_stderr"))
        assert_within(getattr(found, name), getattr(fine, name), SIGMAS * noise + 1e-3)
    book = pd.DataFrame({"maturity": MATURITY, "strike": 1.0, "kind": "put", "quantity": 1})
    totals = [rb.risk(book, MODEL, market=rb.Market(1), tol=5e-3, seed=seed) for seed in range(30)]
    ratio = np.mean([t.value_stderr for t in totals]) / np.std([t.value for t in totals])
    assert_within(ratio, 1.1, SIGMAS / np.sqrt(2 * len(totals)))


@pytest.mark.parametrize("kernel", [rb.PowerKernel(0.3), rb.ExponentialKernel([4], [1.5])])
def test_the_skew_is_its_double_integral(kernel):
    model = rb.VolterraModel(kernel, rb.Lognormal(1.2), -0.5, STEP)
    model = rb.RoughBergomi(0.3, 1.2, -0.5, STEP) if type(kernel) is rb.PowerKernel else model

    def by_lag(lag, time):
        power = 0.6**0.5 * lag**-0.2 if type(kernel) is rb.PowerKernel else 1.5 * np.exp(-4 * lag)
        return (
            1.2
            * (0.02 if time - lag < 0.1 else 0.08) ** 0.5
            * (0.02 if time < 0.1 else 0.08)
            * power
        )

    parts = (
        (0, 0.1, 0, lambda t: t),
        (0.1, 0.5, 0, lambda t: t - 0.1),
        (0.1, 0.5, lambda t: t - 0.1, lambda t: t),
    )
    wanted = sum(dblquad(by_lag, *ends, epsrel=1e-5)[0] for ends in parts) / 0.034**1.5
    variance, skew = first_order_skew(ModelTable.of([model]), np.array([0.05, 0.5]))
    np.testing.assert_allclose([variance[0, 1], skew[0, 1]], [0.034, wanted], rtol=5e-3)


def test_a_flat_curve_has_the_skew_of_its_number_however_many_its_segments():
    fine = rb.ForwardVariance(np.linspace(0.001, 2, 500), np.full(500, MODEL.xi))
    _, skews = first_order_skew(ModelTable.of([MODEL, replace(MODEL, xi=fine)]), MATURITY)
    np.testing.assert_allclose(skews[1], skews[0], rtol=1e-9)


def test_a_stencil_gives_back_a_quintic_and_knows_what_it_leaves_of_a_sextic():
    place, nodes = np.linspace(-0.3, 9.3, 50), np.arange(10.0)
    stencil = Stencil(place, np.full(50, 3), 10)
    for degree in 5, 6:
        table = differences(values := np.append([7, 8, 9], (nodes - 4) ** degree))
        lost = np.abs(stencil.values(table) - (place - 4) ** degree)
        np.testing.assert_allclose(lost, stencil.left_out(table), atol=1e-8)
        by_weights = stencil.weights() * values[stencil.start + np.c_[:6]]
        np.testing.assert_allclose(by_weights.sum(axis=0), stencil.values(table), atol=1e-8)


def test_the_weights_in_maturity_give_back_a_quartic():
    weights = InMaturity.of(MATURITY, nodes := np.array([0, 5, 6, 17, 30, 39]))
    np.testing.assert_allclose(
        weights.smooth @ time_axis(MATURITY[nodes]) ** 4, time_axis(MATURITY) ** 4, atol=1e-9
    )
    axis = time_axis(MATURITY)
    wanted = np.interp(axis, axis[nodes], nodes**2)
    np.testing.assert_allclose(weights.straight @ nodes**2, wanted, atol=1e-9)


def test_the_compiled_reading_is_numpys(native, monkeypatch):
    rng = np.random.default_rng(0)
    smile, counts = np.sort(rng.integers(0, 3, 300)), np.array([7, 12, 9])
    place = rng.uniform(-0.3, counts[smile] - 0.7)
    places = Places(place, (counts.cumsum() - counts)[smile], counts[smile])
    known = smiles.NodeVols(rng.uniform(0.2, 0.22, 28), rng.random((2, 28)), np.arange(28) == 8)
    compiled = smiles.read_smiles(places, known, level := rng.random(300))
    monkeypatch.setattr(smiles, "compiled_finish", lambda: None)
    for ours, theirs in zip(compiled, smiles.read_smiles(places, known, level), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-9)
    assert 0 < np.isinf(compiled.gap).sum() < (smile == 1).sum()
