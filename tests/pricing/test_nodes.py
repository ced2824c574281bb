"""Smiles of many strikes, which are read off a few nodes."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks.random_models import Case
from benchmarks.tolerance import fine_vols
from tests.support import MODEL, SIGMAS, assert_within, smile

DENSE = np.linspace(-0.35, 0.15, 3000)


def error(result):
    return 1.96 * result.implied_vol_stderr + result.implied_vol_bias


@pytest.fixture
def priced(backend, monkeypatch):
    """Counts the strikes that the back end is given."""
    strikes, real = Counter(), backend.sums

    def counted(terms, scenarios, log_strikes, poll):
        strikes.update(log_strikes.tolist())
        return real(terms, scenarios, log_strikes, poll)

    monkeypatch.setattr(backend, "sums", counted)
    return strikes


def test_a_dense_smile_takes_few_nodes_and_meets_tol(backend, priced):
    found = smile(log_strike=DENSE, backend=backend)
    assert len(priced) < 40
    assert (found.status == "ok").all()
    assert (error(found) <= 1e-3).all()
    truth = fine_vols([Case(MODEL, 0.25, DENSE[::111])], 256, 2**17).implied_vol[0]
    assert_within(found.implied_vol[::111], truth, 1e-3)
    black = rb.black_price(found.implied_vol, maturity=0.25, log_strike=DENSE)
    np.testing.assert_allclose(found.price, black, rtol=1e-9)


@pytest.mark.parametrize("options", [{"paths": 256}, {"steps": 4}, {"estimator": "mixed"}])
def test_other_methods_price_every_strike(backend, priced, options):
    smile(
        log_strike=DENSE[::100],
        backend=backend,
        **{"tol": None if "paths" in options else 0.1} | options,
    )
    assert priced.keys() >= {*DENSE[::100]}


def test_the_gap_is_in_the_bias(native):
    """Here the nodes lie far apart on a steep smile."""
    model, k = rb.RoughBergomi(0.3, 2.5, -0.95, 0.04), np.linspace(-0.6, 0.12, 60)
    found = smile(model, 1, k, tol=0.05)
    assert (found.paths, found.steps) == (1024, 32)
    alone = [smile(model, 1, each, tol=0.05) for each in k]
    gaps = np.abs(found.implied_vol - [each.implied_vol for each in alone])
    added = found.implied_vol_bias - [each.implied_vol_bias for each in alone]
    assert gaps.max() > 2e-4
    assert added[gaps.argmax()] > gaps.max() / 2


def test_a_smile_that_turns_sharply_is_still_within_tol(native):
    model, k = rb.RoughBergomi(0.18, 3.8, -1, 0.04), np.linspace(-0.5, 0.075, 200)
    found, truth = smile(model, 2, k), fine_vols([Case(model, 2, k[-30:])], 2048, 2**16)
    is_ok = found.status[-30:] == "ok"
    assert is_ok.sum() > 20
    allowed = 1e-3 + error(truth)[0]
    assert_within(found.implied_vol[-30:][is_ok], truth.implied_vol[0, is_ok], allowed[is_ok])


def test_strikes_beyond_the_nodes_that_are_ok_get_their_own_status(native):
    k = np.linspace(-0.2, 3, 120)
    found = smile(log_strike=k, tol=5e-3, max_paths=2**14)
    assert (found.status[k < 0.2] == "ok").all()
    assert found.status[-1] == smile(log_strike=3, tol=5e-3, max_paths=2**14).status != "ok"
    assert (error(found)[found.status == "ok"] <= 5e-3).all()


def test_a_smile_does_not_depend_on_the_other_smiles(backend):
    models, k = [replace(MODEL, eta=1), MODEL], DENSE[::40]
    both = smile(models, np.array([[0.25], [1]]), k, backend=backend, tol=5e-3)
    alone = smile(log_strike=k, backend=backend, tol=5e-3)
    np.testing.assert_array_equal(both.price[1, 0], alone.price)


def test_greeks_and_risk_agree_with_those_of_the_strikes_alone(native):
    k = DENSE[::30]
    dense, alone = smile(log_strike=k, greeks=True), smile(log_strike=k[::33], greeks=True)
    for name in "delta", "vega":
        noise = np.hypot(getattr(dense, f"{name}_stderr")[::33], getattr(alone, f"{name}_stderr"))
        assert_within(getattr(dense, name)[::33], getattr(alone, name), SIGMAS * noise)
    book = pd.DataFrame({"maturity": 0.25, "strike": np.exp(k), "kind": "otm", "quantity": 1})
    rough, fine = (rb.risk(book, MODEL, market=rb.Market(1), **o) for o in ({}, {"paths": 2**16}))
    assert_within(rough.value, fine.value, SIGMAS * rough.value_stderr + rough.value_bias)
    assert 1 < rough.value_stderr / fine.value_stderr < 30
