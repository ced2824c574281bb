"""What exotics and the VIX ask of a card."""

import sys

import numpy as np
import pandas as pd
import pytest

import gpu_rbergomi as rb
from benchmarks.notes import THREE
from emulator.api import FUNCTIONS
from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.pricing.selfcheck import examine
from tests.support import MODEL, ROOT, succeed

MONTHS, MARKET = np.arange(1, 13) / 12, rb.Market(100, 0.03, 0.01)
NOTE = rb.Autocallable(MONTHS, 1, 0.007, 0.7)


def launches(machine, call, *arguments, **options):
    machine.launches.clear()
    call(MODEL, *arguments, backend="cupy", **options)
    return [name for _, name, _ in machine.launches]


def test_more_deals_models_or_assets_take_hardly_more_launches(machine):
    asians = [rb.Asian(MONTHS, strike) for strike in range(80, 120)]
    _, one, forty = (
        len(launches(machine, rb.price_exotic, each, MARKET, paths=1024))
        for each in (asians[0], asians[0], asians)
    )
    assert forty == one
    for model, product in (rb.Models(MODEL, eta=[1, 1.5, 2]), NOTE), (THREE, rb.WorstOf(NOTE)):
        machine.launches.clear()
        rb.price_exotic(model, product, paths=1024, backend="cupy")
        assert len(machine.launches) <= one + 3


def test_a_note_and_its_risk_take_few_launches(machine):
    def risk(model, **options):
        book = pd.DataFrame({"product": [NOTE], "quantity": 1})
        return rb.risk(book, model, market=MARKET, **options)

    assert len(launches(machine, rb.price_exotic, NOTE, MARKET, paths=1024)) <= 25
    assert len(launches(machine, risk, paths=1024)) <= 100


def test_a_users_payoff_takes_no_more_than_one_of_ours(machine):
    drawdown = rb.Payoff(MONTHS, lambda s: (np.maximum.accumulate(s, axis=1) - s).max(axis=1))
    _, ours, theirs = (
        launches(machine, rb.price_exotic, each, MARKET, paths=1024)
        for each in (NOTE, NOTE, drawdown)
    )
    assert theirs == ours


@pytest.mark.slow
def test_moves_of_the_spot_share_one_simulation_and_one_payoff(machine):
    book = pd.DataFrame({"product": [rb.Asian([0.5, 1], 100)], "quantity": 1})

    def risk(model, **options):
        return rb.risk(book, model, market=MARKET, paths=1024, vol_shocks=0, **options)

    _, few, many = (
        launches(machine, risk, spot_shocks=np.linspace(0, 0.2, count)) for count in (2, 2, 21)
    )
    assert len(few) == len(many)


@pytest.mark.slow
def test_a_first_exotic_compiles_few_modules(machine):
    code = """
import emulator
emulator.install()
import gpu_rbergomi as rb
from emulator.driver import Module
asian, model = rb.Asian([0.25, 0.5, 1], 100), rb.RoughBergomi(0.1, 1.9, -0.8, 0.04)
rb.price_exotic(model, asian, rb.Market(100, 0.03), backend="cupy")
print(sum(isinstance(each, Module) for each in emulator.machine.objects.values()))
"""
    assert 5 < int(succeed(sys.executable, "-c", code, cwd=ROOT).stdout) <= 14


@pytest.mark.parametrize("paths", [2048, pytest.param(2**16, marks=pytest.mark.slow)])
def test_the_vix_takes_a_whole_batch_at_once(machine, paths):
    """At the money, which takes two runs."""
    assert len(launches(machine, rb.price_vix, [0.1, 0.5], paths=paths)) <= 70


@pytest.mark.slow
def test_a_bermudans_paths_stay_on_the_card_while_its_rule_is_fitted(machine, monkeypatch):
    monkeypatch.setattr("gpu_rbergomi.pricing.exotic.rules.PILOT_PATHS", 2048)
    copy, sizes = FUNCTIONS["cudaMemcpyAsync"], []

    def counted(target, source, size, direction, *more):
        sizes.extend([size] * (direction == 2))
        return copy[1](target, source, size, direction, *more)

    monkeypatch.setitem(FUNCTIONS, "cudaMemcpyAsync", (copy[0], counted))
    launches(machine, rb.price_exotic, rb.Bermudan([0.5, 1], 100), MARKET, paths=1024)
    assert 0 < max(sizes) < 4 * 2048  # which one date's spots would take


@pytest.mark.parametrize(
    "function",
    [
        lambda spots: np.sin(spots) @ np.array([0.2, 0.3, 0.5]),
        lambda spots: np.maximum.accumulate(np.sin(spots), axis=1).mean(axis=1),
        lambda spots: np.array([max(path) for path in np.asarray(spots)]),
    ],
    ids=["weights", "accumulate", "a loop"],
)
@pytest.mark.slow
def test_a_payoff_that_is_written_for_numpy_runs_on_a_copy_with_one_warning(gpu, function):
    payoffs = [rb.Payoff([0.2, 0.5, 1], each) for each in (function, lambda s: 2 * function(s))]
    options = {"paths": 1024, "greeks": True, "dtype": "float64"}
    with pytest.warns(rb.FallbackWarning, match="To make it fast") as caught:
        found = rb.price_exotic(MODEL, payoffs, MARKET, backend=gpu, **options)
    assert len(caught) == 1
    expected = rb.price_exotic(MODEL, payoffs, MARKET, backend="numpy", **options)
    np.testing.assert_allclose([found.price, found.delta], [expected.price, expected.delta], 1e-8)


def test_a_payoffs_own_fault_is_raised_with_no_warning(gpu):
    with pytest.raises(IndexError):
        rb.price_exotic(MODEL, rb.Payoff(1, lambda spots: spots[:, 5]), paths=1024, backend=gpu)


def bermudan(backend):
    rb.price_exotic(MODEL, rb.Bermudan([0.5, 1], 1), paths=1024, backend=backend)


def check(backend):
    assert all(finding.passed for finding in examine(backend))


@pytest.mark.parametrize(
    "call",
    [
        bermudan,
        lambda backend: rb.simulate(MODEL, 1, paths=8, steps=4, backend=backend).on_host(),
        lambda backend: rb.price_vix(MODEL, 0.25, paths=64, backend=backend),
        lambda backend: rb.price(MODEL, 1, strike=1, paths=64, backend=backend),
        pytest.param(check, marks=pytest.mark.slow),
    ],
    ids=["a Bermudan", "whole paths", "the VIX", "a European", "the check"],
)
@pytest.mark.parametrize("started", [set(), {0}], ids=["a new process", "one that uses card 0"])
def test_no_call_touches_a_card_that_it_was_not_given(machine, call, started, monkeypatch):
    monkeypatch.setattr("gpu_rbergomi.pricing.exotic.rules.PILOT_PATHS", 1024)
    with machine.using(started=set(started)):
        machine.launches.clear()
        try:
            call(select_backend("cupy", devices=[1]))
            assert {device for device, _, _ in machine.launches} == {1}
            assert (machine.started, machine.device) == (started | {1}, 0 if started else 1)
        finally:
            machine.device = 0


def test_a_costly_volatility_map_gets_shorter_launches(machine):
    six = rb.MixedLognormal(np.linspace(2, 0.5, 6), np.full(6, 1 / 6))
    mixture = rb.VolterraModel(rb.PowerKernel(0.1), six, -0.7, 0.04)

    def first_batch(model):
        class Stop(type(select_backend("cupy"))):
            def run(self, work, items, threads):
                raise LookupError(len(next(iter(items)).paths))

        with pytest.raises(LookupError) as stopped:
            rb.price(model, 1, strike=1, paths=2**22, steps=512, dtype="float64", backend=Stop([0]))
        return stopped.value.args[0]

    assert first_batch(MODEL) >= 4 * first_batch(mixture)
