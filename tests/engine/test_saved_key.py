"""Saved work is filed under what decides its prices, and under nothing else."""

from dataclasses import replace

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.engine import saved_key
from gpu_rbergomi.engine.pricer import Purpose, Task
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.job import open_job

CURVE = rb.ForwardVariance([0.25, 1], [0.04, 0.0625])
MIXED = rb.VolterraModel(rb.PowerKernel(0.25), rb.MixedLognormal([1, 2], [0.5, 0.5]), -0.5, CURVE)


def folder(model=MIXED, maturity=1.0, k=0.0, words="prices", key="prices", on="numpy", **options):
    accuracy, method, _ = open_job(backend="numpy", **options)
    pricer, accuracy = EuropeanPricer(method), replace(accuracy, purpose=Purpose(key, words))
    worklist = pricer.worklist(accuracy, [model], np.zeros(1, int), np.r_[maturity], np.r_[k])
    return saved_key.folder_name(Task(pricer, worklist, accuracy), on)


def test_it_is_the_same_in_every_release_that_has_this_version():
    assert folder() == "v3-0bea77a7b6064cc14f63f0c805bc9e5a"


def test_no_wording_or_repr_or_hardware_moves_it(monkeypatch):
    before = folder()
    for kind in rb.PowerKernel, rb.MixedLognormal, rb.ForwardVariance:
        monkeypatch.setattr(kind, "__repr__", lambda _: "changed")
    assert folder(words="the prices", threads=1) == before


@pytest.mark.parametrize(
    "change",
    [
        {"model": MIXED.with_parameter("eta_1", 2.5)},
        {"model": replace(MIXED, rho=-0.6)},
        {"model": replace(MIXED, xi=CURVE.rolled(0.1))},
        *({"maturity": 0.5}, {"k": 0.1}, {"key": "greeks"}, {"on": "native"}),
        *({"seed": 1}, {"tol": 2e-3}, {"dtype": "float64"}),
    ],
)
def test_all_that_decides_a_price_does(change):
    assert folder(**change) != folder()
