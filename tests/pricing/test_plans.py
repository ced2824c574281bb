"""A plan gives what `price` gives, smoothly, and says when a model is too hard for it."""

import pickle
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.calibration.families import FAMILIES
from gpu_rbergomi.pricing.european import run_plan
from tests.support import (
    MODEL,
    PAPERS_FIVE,
    RESULTS,
    SIGMAS,
    STRIKES,
    assert_identical,
    assert_within,
)

OTHER = rb.RoughBergomi(0.12, 1.5, -0.7, rb.ForwardVariance([0.1, 1], [0.04, 0.05]))
EARNINGS = rb.ForwardVariance([0.1, 0.1 + 1 / 365, 1], [0.05, 3, 0.05])
MATURITY = np.geomspace(0.02, 1.5, 20)[:, None]
SURFACE = {"maturity": MATURITY, "log_strike": np.sqrt(MATURITY) * np.linspace(-0.4, 0.15, 15)}
SMILE = {"maturity": 0.25, "log_strike": STRIKES}
LONG_SMILE = {"maturity": 0.25, "log_strike": np.linspace(-0.25, 0.1, 60)}
WINGS = {"maturity": [[0.05], [0.5]], "log_strike": [-0.9, 0, 0.05, 0.35]}
BOOKS = {"smile": SMILE, "long smile": LONG_SMILE, "surface": SURFACE, "wings": WINGS}
each_book = pytest.mark.parametrize("terms", BOOKS.values(), ids=BOOKS)


def error(result):
    return 1.96 * result.implied_vol_stderr + np.nan_to_num(result.implied_vol_bias)


@pytest.mark.parametrize("terms", [SMILE, SURFACE], ids=["smile", "surface"])
def test_it_gives_what_price_gives_on_the_same_paths(backend, terms):
    plan = rb.prepare(MODEL, **terms, paths=512, backend=backend)
    for model in MODEL, OTHER, replace(OTHER, hurst=0.3), MODEL:
        found = plan.price(model)
        assert_identical(found, rb.price(model, **terms, paths=512, backend=backend))
        assert (found.backend, found.paths) == (backend.name, 512)


@each_book
def test_its_own_model_meets_tol_as_it_does_in_price(native, terms):
    found, own = rb.prepare(MODEL, **terms).price(MODEL), rb.price(MODEL, **terms)
    assert (found.status == "ok").all()
    assert (error(found) <= 1e-3).all()
    assert_within(found.implied_vol, own.implied_vol, own.implied_vol_stderr)


def test_a_surface_is_the_same_on_every_back_end(backend):
    plans = (rb.prepare(MODEL, **SURFACE, tol=5e-3, backend=b) for b in (backend, "numpy"))
    found, wanted = (plan.price([OTHER, MODEL]) for plan in plans)
    assert_within(found.implied_vol, wanted.implied_vol, 2e-5)
    np.testing.assert_allclose(error(found), error(wanted), rtol=0.02)


@each_book
def test_another_model_is_within_its_errors_of_a_long_run(native, terms):
    found = rb.prepare(MODEL, **terms, tol=3e-3).price(OTHER)
    truth = rb.price(OTHER, **terms, tol=3e-4, seed=1)
    is_ok = (found.status == "ok") & (truth.status == "ok")
    allowed = SIGMAS * found.implied_vol_stderr + found.implied_vol_bias + error(truth)
    assert is_ok.mean() > 0.7
    assert_within(found.implied_vol[is_ok], truth.implied_vol[is_ok], allowed[is_ok])
    terms = {name: getattr(found, name) for name in ("maturity", "log_strike")}
    black = rb.black_price(np.nan_to_num(found.implied_vol), **terms)
    np.testing.assert_allclose(found.price[is_ok], black[is_ok], rtol=1e-8)


@pytest.mark.parametrize("family", list(FAMILIES)[1:])
def test_it_takes_every_family(native, family):
    model = FAMILIES[family].starts[0]
    other = replace(model, rho=-0.6, xi=OTHER.xi)
    plan = rb.prepare(model, **SMILE, paths=1024)
    assert_identical(plan.price(other), rb.price(other, **SMILE, paths=1024))
    found = rb.prepare(model, **SURFACE, tol=1e-2).price(other)
    truth, is_ok = rb.price(other, **SURFACE, paths=2**14, seed=1), found.status == "ok"
    assert is_ok.mean() > 0.8
    assert_within(found.implied_vol[is_ok], truth.implied_vol[is_ok], 1e-2)


@pytest.mark.parametrize("estimator", ["auto", *PAPERS_FIVE])
def test_it_takes_every_estimator_on_a_fixed_grid(native, estimator):
    options = {"paths": 4096, "steps": 16, "estimator": estimator}
    found = rb.prepare(MODEL, **SMILE, **options).price(OTHER)
    assert_identical(found, rb.price(OTHER, **SMILE, **options))


@each_book
def test_each_of_many_models_has_the_bits_that_it_has_alone(native, terms):
    plan = rb.prepare(MODEL, **terms, tol=5e-3)
    few = [OTHER, MODEL, replace(MODEL, rho=-0.5)]
    many = rb.Models(MODEL, hurst=np.linspace(0.05, 0.4, 150))  # too many for a recording
    for models in few, few[::-1], many:
        together = plan.price(models)
        assert together.model_index.shape == together.price.shape
        for place in 0, 1, len(models) - 1:
            assert_identical(plan.price(models[place]), together, place)
    assert plan.price([]).price.shape == (0, *plan.price(MODEL).price.shape)


@pytest.mark.parametrize(
    ("name", "values", "terms"),
    [
        ("eta", np.linspace(2.2, 3.1, 451), {"maturity": 0.1, "log_strike": [-0.15, 0, 0.06]}),
        ("rho", np.linspace(-0.01, 0, 51), SMILE),
        ("hurst", np.linspace(0.05, 0.1, 251), SURFACE),
        ("xi", np.linspace(0.05, 0.06, 101), SURFACE),
    ],
)
def test_its_vols_do_not_jump(native, name, values, terms):
    """In the first two a control comes or goes, which must not move a vol."""
    accuracy = {"tol": 5e-3} if terms is SURFACE else {"paths": 2048}
    plan = rb.prepare(MODEL, **terms, **accuracy, dtype="float64")
    vols = plan.price(rb.Models(MODEL, **{name: values})).implied_vol
    assert np.abs(np.diff(vols, 2, axis=0)).max() < 3e-6


def test_a_model_that_is_too_noisy_says_so(backend):
    plan = rb.prepare(replace(MODEL, eta=0.5), **SMILE, backend=backend)
    found = plan.price(replace(MODEL, eta=3.5, xi=0.3))
    assert (error(found) > 1e-3).any()
    assert ((found.status == "tol_not_met") == (error(found) > 1e-3)).all()


@pytest.mark.parametrize("accuracy", [{"tol": 1e-3}, {"paths": 2**14}])
@pytest.mark.parametrize("prepared_for", [0.05, EARNINGS.rolled(0.05)], ids=["flat", "another day"])
def test_so_does_an_event_that_its_grid_does_not_follow(native, accuracy, prepared_for):
    model, terms = (
        replace(MODEL, xi=EARNINGS),
        {"maturity": [[0.04], [0.25]], "log_strike": [-0.1, 0]},
    )
    found = rb.prepare(replace(MODEL, xi=prepared_for), **terms, **accuracy).price(model)
    assert found.status.tolist() == [["ok"] * 2, ["tol_not_met"] * 2]
    truth = rb.price(model, **terms, tol=2e-4)
    assert_within(found.implied_vol, truth.implied_vol, 2 * error(found) + error(truth))


def test_a_strike_that_its_nodes_cannot_reach_is_not_ok(native):
    plan = rb.prepare(MODEL, **LONG_SMILE, tol=5e-3)
    found = plan.price(replace(MODEL, eta=0.3, xi=0.03**2))
    assert (found.status[[0, -1]] != "ok").all()
    assert (error(found)[found.status == "ok"] <= 5e-3).all()


@each_book
def test_a_plan_for_many_models_suits_the_hardest(native, terms):
    curves = 0.03, EARNINGS, EARNINGS.rolled(0.07)
    models = [replace(MODEL, eta=1), *(replace(MODEL, xi=curve) for curve in curves)]
    can_be_ok = (rb.price(models, **terms, tol=2e-3).status == "ok").all(axis=0)
    for_all, for_one = (rb.prepare(each, **terms, tol=2e-3) for each in (models, models[0]))
    assert can_be_ok.mean() > 0.7
    assert (for_all.price(models).status[:, can_be_ok] == "ok").all()
    assert (for_one.price(models).status[:, can_be_ok] != "ok").any()


def test_one_models_drift_does_not_cost_another_its_tol(native):
    terms = (0.1, 2.5, -0.9, 0.04), (0.1, 1, -0.5, 0.16), (0.1, 1.5, -0.9, 0.02)
    models = [rb.RoughBergomi(*each) for each in terms]
    plan = rb.prepare(models, 0.25, log_strike=[-0.5, 0, 0.2], tol=2e-3)
    assert (plan.price(models).status == "ok").all()


def test_a_price_tol_spares_the_wings_as_it_does_in_price(native):
    options = {"log_strike": [0, 0.6], "price_tol": 1e-6, "max_paths": 2**14}
    found = rb.prepare(MODEL, 0.25, **options).price(MODEL)
    assert found.status.tolist() == rb.price(MODEL, 0.25, **options).status.tolist()


def test_it_keeps_the_contracts_terms(native):
    strike = pd.Series([110.0, 90, 110], index=list("abc"))
    terms = {"strike": strike, "kind": ["put", "put", "C"], "forward": 100, "discount": 0.97}
    plan = rb.prepare(MODEL, 0.5, **terms, paths=1024)
    plan.price(MODEL).strike[:] = 0
    found, wanted = plan.price(OTHER), rb.price(OTHER, 0.5, **terms, paths=1024)
    pd.testing.assert_frame_equal(found.to_frame(), wanted.to_frame())
    assert rb.prepare(MODEL, 1, log_strike=0).price(OTHER).price.shape == ()
    assert rb.prepare(OTHER, 1, log_strike=[]).price([MODEL, OTHER]).price.shape == (2, 0)


def test_strikes_by_delta_are_solved_once(native):
    plan = rb.prepare(MODEL, 0.25, delta=[0.1, 0.9])
    wanted = rb.price(MODEL, 0.25, delta=[0.1, 0.9]).log_strike
    np.testing.assert_array_equal(plan.price(OTHER).log_strike, wanted)
    with pytest.raises(rb.InputError, match="delta gives each model its own"):
        rb.prepare([MODEL, OTHER], 0.25, delta=0.1)


def test_it_gives_greeks_if_they_were_asked_for(native):
    found = rb.prepare(MODEL, **SMILE, greeks=True, paths=4096).price(OTHER)
    wanted = rb.price(OTHER, **SMILE, greeks=True, paths=4096)
    np.testing.assert_equal(dict(found.greeks), dict(wanted.greeks))


def test_its_jacobian_is_the_slope_of_its_own_prices(backend):
    plan = rb.prepare(OTHER, **SMILE, paths=1024, dtype="float64", backend=backend)
    found = plan.jacobian(OTHER)
    assert_identical(found, plan.price(OTHER))
    for place, (name, value) in enumerate(OTHER.parameters().items()):
        down, up = plan.price(rb.Models(OTHER, **{name: [value - 1e-4, value + 1e-4]})).implied_vol
        np.testing.assert_allclose(found.jacobian[:, place], (up - down) / 2e-4, 0.01, 1e-4)
    assert found.parameters[3:] == ["xi_0", "xi_1"]


@each_book
def test_a_pickled_plan_gives_the_same_bits(native, terms):
    plan = rb.prepare(replace(MODEL, xi=EARNINGS), **terms, tol=5e-3, backend=native, seed=5)
    before = plan.price(OTHER)
    stored = pickle.dumps(plan)
    assert b"gpu_rbergomi.engine" not in stored
    assert_identical(pickle.loads(stored).price(OTHER), before)


def test_a_plan_from_a_later_release_is_refused(native):
    plan = rb.prepare(MODEL, **SMILE)
    with pytest.raises(rb.InputError, match="version 99, from a later release"):
        plan.__setstate__(plan.__getstate__() | {"version": 99})


def test_threads_can_share_a_plan(backend):
    plan = rb.prepare(MODEL, **SMILE, paths=256, backend=backend)
    models = rb.Models(MODEL, eta=np.linspace(1, 2, 8 if backend.name == "cupy" else 200))
    alone = list(map(plan.price, models))
    with ThreadPoolExecutor(4) as pool:
        for found, wanted in zip(pool.map(plan.price, models), alone, strict=True):
            assert_identical(found, wanted)


def test_a_result_outlives_the_next_call(native):
    plan = rb.prepare(MODEL, **SMILE)
    plan.price(OTHER)
    first = plan.price(OTHER)
    kept = [getattr(first, name).copy() for name in RESULTS]
    plan.price(replace(OTHER, eta=1))
    np.testing.assert_equal([getattr(first, name) for name in RESULTS], kept)


def test_its_memory_is_bounded(native, monkeypatch):
    monkeypatch.setattr(run_plan, "MOST_BYTES", 2**22)
    plan, held = rb.prepare(MODEL, **SMILE), []
    for count in range(1, 30):
        plan.price(rb.Models(MODEL, eta=np.linspace(1, 2, count)))
        held.append(plan.nbytes)
    assert 2**21 < max(held) <= 2**22


def test_an_executor_does_its_work_and_is_not_pickled(native):
    with ThreadPoolExecutor(2) as pool:
        plan = rb.prepare(MODEL, **SMILE, executor=pool, paths=2048)
        found = plan.price(OTHER)
    assert_identical(found, pickle.loads(pickle.dumps(plan)).price(OTHER))


def test_on_a_card_a_call_is_one_upload_and_one_download(gpu, machine):
    plan = rb.prepare(MODEL, **SMILE, paths=512, backend=gpu)
    plan.price(MODEL)
    machine.calls.clear()
    found = plan.price(other := replace(MODEL, hurst=0.2, eta=1))
    assert (machine.calls["cudaMemcpyAsync"], machine.calls["cudaMalloc"]) == (2, 0)
    assert_identical(found, rb.price(other, **SMILE, paths=512, backend=gpu))


def test_another_kind_of_model_is_refused(native):
    quintic, mixed = FAMILIES["quintic"].starts[0], FAMILIES["mixed"].starts[0]
    with pytest.raises(rb.InputError, match=r"for rough Bergomi, and cannot price .*Polynomial"):
        rb.prepare(MODEL, **SMILE).price([MODEL, quintic])
    with pytest.raises(rb.InputError, match="cannot price rough Bergomi"):
        rb.prepare(mixed, **SMILE).price(MODEL)
    with pytest.raises(rb.InputError, match="all of one kind"):
        rb.prepare([MODEL, mixed], **SMILE)
    with pytest.raises(rb.InputError, match="at least one model"):
        rb.prepare([], **SMILE)
    with pytest.raises(TypeError, match=r"prepare\(\) got an unknown keyword, 'tols'"):
        rb.prepare(MODEL, **SMILE, tols=1)
    with pytest.warns(rb.ModelWarning, match="rho is 0.5"):
        rb.prepare(MODEL, **SMILE).price(replace(MODEL, rho=0.5))
