"""Far from the money: no negative price, paths aimed at the strike, and `price_tol`."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.estimators import scrambles
from tests.support import MODEL, ROOT, SIGMAS, assert_identical, assert_within, exit_code, smile

SMOOTH = rb.RoughBergomi(0.3, 2, -0.8, 0.04)


@pytest.mark.parametrize("steps", [16, None])
def test_no_price_is_below_its_intrinsic_value(backend, steps):
    strike = np.array([0.3, 0.6, 1.4, 2.5])
    for seed in range(4):
        options = {"backend": backend, "steps": steps, "paths": 256, "seed": seed}
        found = rb.price(MODEL, 0.25, strike=strike, kind=[["call"], ["put"]], **options)
        assert (found.price >= np.maximum([1 - strike, strike - 1], 0)).all()


def test_a_vix_option_is_not_either(backend):
    model, strike = rb.RoughBergomi(0.1, 3, 0, 0.04), np.geomspace(0.01, 1, 200)
    options = {"strike": strike, "kind": "put", "paths": 200, "backend": backend}
    runs = [rb.price_vix(model, 0.1, seed=seed, **options) for seed in range(10)]
    assert any((run.status == "below_intrinsic").any() for run in runs)
    assert all((run.price >= np.maximum(strike - run.future, 0)).all() for run in runs)


def test_controls_are_dropped_where_they_hurt(native, monkeypatch):
    def calls():
        options = {"steps": 32, "paths": 1024}
        return np.array(
            [smile(log_strike=np.log(1.4), seed=s, **options).price for s in range(200)]
        )

    found = calls()
    monkeypatch.setattr(scrambles, "controlled_if_better", scrambles.controlled)
    always = calls()
    assert always.min() == 0
    assert found.min() > 0


@pytest.mark.parametrize("rho", [0, -0.7, -1])
def test_with_no_vol_of_vol_the_farthest_wings_are_blacks(backend, rho):
    """The prices are about 1e-25."""
    found = smile(rb.RoughBergomi(0.1, 0, rho, 0.04), 1, [-2, 2], backend=backend)
    assert (found.status == "ok").all()
    assert_within(found.implied_vol, 0.2, SIGMAS * found.implied_vol_stderr + 1e-6)


def test_aimed_paths_give_the_price_of_plain_ones_with_far_less_noise(native):
    """Only `auto` is aimed."""
    aimed = smile(SMOOTH, 0.3, [-1.1, 0.45], paths=2**14, max_steps=128)
    plain = smile(SMOOTH, 0.3, [-1.1, 0.45], paths=2**20, max_steps=128, estimator="mixed")
    assert (aimed.status == "ok").all()
    noise = np.hypot(plain.implied_vol_stderr, aimed.implied_vol_stderr)
    assert_within(aimed.implied_vol, plain.implied_vol, SIGMAS * noise)
    assert (aimed.implied_vol_stderr < plain.implied_vol_stderr / 1.5).all()


@pytest.mark.slow
def test_a_call_worth_a_millionth_is_ok_on_one_block_and_its_interval_is_true(native):
    """A share of 200 is good to 1.5%."""
    truth = smile(log_strike=0.275, paths=2**21, max_steps=512, seed=2**40)
    assert truth.price == pytest.approx(1e-6, rel=0.15)
    runs = [smile(log_strike=0.275, paths=2**14, seed=seed) for seed in range(200)]
    assert np.mean([run.status == "ok" for run in runs]) >= 0.9
    missed = [
        abs(run.implied_vol - truth.implied_vol)
        > 1.96 * run.implied_vol_stderr + run.implied_vol_bias
        for run in runs
    ]
    assert np.mean(missed) <= 0.09


def test_an_error_that_rests_on_few_paths_is_widened_until_it_is_true(native):
    """A share of 600 is good to 1%. Left as it is, the error misses in 13% of these runs."""
    options = {"model": rb.RoughBergomi(0.07, 1.9, -0.3, MODEL.xi), "log_strike": 0.5, "steps": 32}
    truth = smile(paths=2**23, seed=2**50, **options).implied_vol
    runs = [smile(paths=4096, seed=seed, **options) for seed in range(600)]
    ok = [run for run in runs if run.status == "ok"]
    assert len(ok) > 300
    assert sum(abs(r.implied_vol - truth) > 1.96 * r.implied_vol_stderr for r in ok) < 0.07 * 600


def test_other_rows_do_not_move_a_wing(backend):
    k, options = [-1.2, -1.19, -0.8, 0, 0.35, 0.5], {"backend": backend, "paths": 640}
    book = smile([MODEL, SMOOTH], [[0.25], [0.1]], k, **options)
    assert book.steps_by_option[1, 0].tolist() == [256, 256, 256, 64, 256, 256]
    for place in 0, 4:
        assert_identical(smile(SMOOTH, 0.25, k[place], **options), book, (1, 0, place))


def test_price_tol_lets_a_wing_finish_with_its_price_that_good(backend, native):
    k = [-1.2, -0.1, 0.3, 0.6]
    found = smile(log_strike=k, price_tol=5e-6, backend=backend)
    truth = smile(log_strike=k, paths=2**17, seed=2**40, backend=native)
    assert (found.status == "ok").all()
    assert found.paths <= 2**16
    vol_error = 1.96 * found.implied_vol_stderr + found.implied_vol_bias
    assert vol_error[0] > 1e-3 > vol_error[1]
    assert_within(np.delete(found.price, 1), np.delete(truth.price, 1), 5e-6)


def test_price_tol_does_not_pass_a_price_just_because_no_path_saw_it(backend):
    """This put is worth 3e-6, and the paths that are allowed all but miss it."""
    options = {"backend": backend, "steps": 8, "max_paths": 4096}
    assert smile(log_strike=-1.5, price_tol=1e-6, **options).status != "ok"
    assert smile(log_strike=-1.5, price_tol=1e-3, **options).status == "ok"


def test_price_tol_is_checked_and_reaches_a_book(native, tmp_path):
    for options, message in ({"paths": 64}, "both given"), ({"price_tol": 0}, "price_tol is 0"):
        with pytest.raises(rb.InputError, match=message):
            smile(**{"price_tol": 1e-6} | options)
    (book := tmp_path / "book.csv").write_text(
        "maturity,log_strike,hurst,eta,rho,xi\n0.25,-2,0.07,1.9,-0.9,0.04\n"
    )
    assert rb.price_book(book, price_tol=1e-5).status.tolist() == ["ok"]
    command = "price", book, "--max-paths", 2**14, "-o", tmp_path / "out.csv"
    assert (exit_code(*command), exit_code(*command, "--price-tol", 1e-5)) == (1, 0)


def test_one_heavy_path_makes_an_aimed_run_neither_overspend_nor_give_up(native):
    """On its first paths, the error of this put can ask for 60 times as many."""
    model = rb.RoughBergomi.load(ROOT / "tests/files/cases/books/model.json")

    runs = [rb.price(model, 0.02, strike=0.5995, seed=seed) for seed in range(14)]
    assert {str(each.status) for each in runs} == {"ok"}
    # One that believed it would take 655,360 paths on some of these seeds.
    assert max(each.paths for each in runs) < 2**19
