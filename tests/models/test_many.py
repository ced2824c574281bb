import pickle
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import gpu_rbergomi as rb
from tests.support import MODEL, assert_identical

CURVED = replace(MODEL, xi=rb.ForwardVariance([0.25, 0.5, 1], [0.04, 0.05, 0.06]))
MIXED = rb.VolterraModel(
    rb.PowerKernel(0.1, 0.01), rb.MixedLognormal([0.5, 1, 2], [0.5, 0.3, 0.2]), -0.7, CURVED.xi
)
QUINTIC = rb.VolterraModel(
    rb.ExponentialKernel([20, 1], [4, 1]), rb.Polynomial([0.6, 1, 0, 0.1]), -0.7, 0.04
)
CURVES = [[0.03, 0.04, 0.02], [0.09, 0.05, 0.07]]


def curve(row):
    return rb.ForwardVariance(CURVED.xi.times, CURVES[row])


CASES = [
    (
        rb.Models(MODEL, hurst=[0.1, 0.3], eta=1, xi=[0.04, 0.09]),
        [rb.RoughBergomi(0.1, 1, -0.9, 0.04), rb.RoughBergomi(0.3, 1, -0.9, 0.09)],
    ),
    (rb.Models(CURVED, rho=[0, -0.5]), [replace(CURVED, rho=0), replace(CURVED, rho=-0.5)]),
    (rb.Models(CURVED, xi=CURVES), [replace(MODEL, xi=curve(0)), replace(MODEL, xi=curve(1))]),
    (rb.Models(MODEL, xi=[curve(1)]), [replace(MODEL, xi=curve(1))]),
    (
        rb.Models(MIXED, hurst=[-0.1, 0.2], shift=[0.1, 0], xi=CURVES),
        [
            replace(MIXED, kernel=rb.PowerKernel(-0.1, 0.1), xi=curve(0)),
            replace(MIXED, kernel=rb.PowerKernel(0.2), xi=curve(1)),
        ],
    ),
    (
        rb.Models(QUINTIC, rate_1=[2], coefficient_0=0.5),
        [
            rb.VolterraModel(
                rb.ExponentialKernel([20, 2], [4, 1]), rb.Polynomial([0.5, 1, 0, 0.1]), -0.7, 0.04
            )
        ],
    ),
]


@pytest.mark.parametrize(("models", "listed"), CASES)
def test_they_are_the_models_of_the_list_and_have_its_prices(native, models, listed):
    assert list(models) == listed == list(pickle.loads(pickle.dumps(models)))
    one, other = (rb.price(m, [0.3, 1], log_strike=0.1, paths=1024) for m in (models, listed))
    assert_identical(one, other)
    np.testing.assert_array_equal(one.model_index, other.model_index)


def test_every_back_end_prices_their_curves_alike(backend):
    found, wanted = (
        rb.price(CASES[2][0], 1, log_strike=0, paths=1024, backend=b) for b in (backend, "numpy")
    )
    np.testing.assert_allclose(found.implied_vol, wanted.implied_vol, atol=2e-6)


def test_they_are_a_sequence_and_a_table():
    etas = np.array([1.0, 2, 3])
    models = rb.Models(CURVED, eta=etas)
    etas[0] = -1
    picked = models[0], models[-1], *models[1:], *models[etas > 2]
    assert [each.eta for each in picked] == [1, 3, 2, 3, 3]
    assert models.index(models[1]) == 1
    assert models.to_frame().iloc[1].to_dict() == dict(
        CURVED.parameters(), eta=2, xi_0=0.04, xi_1=0.05, xi_2=0.06
    )
    assert rb.price(models[:0], 1, strike=[1, 2]).price.shape == (0, 2)
    with pytest.raises(IndexError):
        models[3]


def test_shares_that_are_given_stay_and_the_others_keep_their_ratios():
    one, two = rb.Models(MIXED, share_0=[0.75]), rb.Models(MIXED, share_0=[0.1], share_2=[0.6])
    assert one[0].volatility.weights == pytest.approx([0.75, 0.15, 0.1])
    assert two[0].volatility.weights == pytest.approx([0.1, 0.3, 0.6])
    assert one.to_frame().share_1.item() == pytest.approx(0.15)


def spoilt(low, high, row, value):
    column = np.random.default_rng(0).uniform(low, high, 1000)
    column[row] = value
    return column


@pytest.mark.parametrize(
    ("model", "columns", "message"),
    [
        (MODEL, {"hurst": spoilt(0.1, 0.5, [777, 900], [-0.43, -5])}, "row 777.*use 0.07"),
        (MODEL, {"eta": spoilt(0, 3, 5, np.nan), "rho": spoilt(-1, 0, 9, 2)}, "row 5.*eta is NaN"),
        (CURVED, {"xi": [[0.04] * 3, [0.04, 0.04, 0]]}, r"xi\[1, 2\] is 0"),
        (MIXED, {"hurst": spoilt(-0.4, 0.4, 31, -0.1), "shift": spoilt(0.1, 1, 31, 0)}, "row 31"),
        (MIXED, {"shift": spoilt(0.1, 1, [3, 40], [0, 1e-12])}, "row 40.*For none, give 0"),
        (MIXED, {"share_0": [0.1, 0.6, 0.9], "share_1": [0.8, 0.6, 0]}, "row 1.*sum to 1.2"),
        (QUINTIC, {"weight_0": [-1, 0, 1], "weight_1": [1, 0, -1]}, "row 1.*all 0"),
        (MODEL, {"eta": [1, 2], "rho": [0, 0, 0]}, "eta has 2, rho has 3"),
        (MODEL, {"xi": [curve(0), MODEL.curve]}, r"xi\[1\] has other times"),
        (MODEL, {"hurts": [0.1]}, "Did you mean 'hurst'"),
        (MODEL, {"eta": [[1, 2]]}, "one number for each model"),
        (CURVED, {"xi": [[0.04, 0.04]]}, "a row of 3"),
    ],
)
def test_the_first_bad_row_is_named(model, columns, message):
    with pytest.raises(rb.InputError, match=message):
        rb.Models(model, **columns)


def test_checking_makes_only_a_few_models(monkeypatch):
    made, make = [], rb.VolterraModel.__post_init__
    monkeypatch.setattr(rb.VolterraModel, "__post_init__", lambda m: made.append(make(m)))
    rb.Models(MIXED, hurst=np.linspace(-0.2, 0.5, 10**5), xi=np.full((10**5, 3), 0.04))
    assert 0 < len(made) < 20


KILLED = """
import os, sys, numpy as np, gpu_rbergomi as rb
from gpu_rbergomi.engine import run
run.SECONDS_BETWEEN_SAVES = -1
def progress(done, planned):
    if done > planned / 2:
        os._exit(9)
like = rb.RoughBergomi(0.1, 1.9, -0.8, rb.ForwardVariance([0.5, 1], [0.04, 0.04]))
models = rb.Models(like, xi=np.random.default_rng(0).uniform(0.03, 0.05, (8, 2)))
call = lambda **more: rb.price(models, 1, strike=1, paths=2**16, steps=8, threads=1, **more)
"""


def test_a_call_that_is_killed_carries_on_from_its_checkpoint(native, tmp_path):
    code = KILLED + "call(checkpoint=sys.argv[1], progress=progress)"
    assert subprocess.run([sys.executable, "-c", code, tmp_path / "a/b"]).returncode == 9
    names, seen = {}, []
    exec(KILLED.replace("run.SECONDS_BETWEEN_SAVES = -1", ""), names)
    found = names["call"](checkpoint=tmp_path / "a/b", progress=lambda *work: seen.append(work))
    assert_identical(found, names["call"]())
    assert seen[0][0] > seen[0][1] / 2


def test_a_checkpoint_serves_only_the_call_that_made_it(native, tmp_path, monkeypatch):
    def calls(model, **more):
        return [
            rb.price(model, 1, strike=1, greeks=True, paths=1024, **more).hedge_delta,
            rb.jacobian(model, 1, strike=1, paths=1024, **more).jacobian[1],
            rb.price_exotic(model, rb.Asian([0.5, 1], 1), paths=1024, **more).price,
            rb.price_vix(model, 1, paths=1024, **more).price,
        ]

    other = replace(CURVED, xi=curve(0))
    first = calls(CURVED, checkpoint=tmp_path)
    assert calls(other, checkpoint=tmp_path) == calls(other) != first
    monkeypatch.setattr("gpu_rbergomi.engine.hardware.run_batch", None)
    assert calls(CURVED, checkpoint=tmp_path) == first


def test_what_cannot_have_a_checkpoint_is_refused(native, tmp_path):
    (tmp_path / "file").touch()
    for folder, message in (tmp_path / "file", "no folder can be made"), (True, "name of a folder"):
        with pytest.raises(rb.InputError, match=message):
            rb.price(MODEL, 1, strike=1, checkpoint=folder)
    with pytest.raises(rb.InputError, match="if its function had changed"):
        rb.price_exotic(MODEL, rb.Payoff([1], np.ravel), checkpoint=tmp_path)
