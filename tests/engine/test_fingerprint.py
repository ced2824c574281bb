"""A method's signature moves with whatever decides its sums, and with nothing else."""

import os
import sys
from dataclasses import replace

import numpy as np
import pytest

from gpu_rbergomi.engine.fingerprint import Signature, signature
from gpu_rbergomi.estimators import ESTIMATORS, controls, sample, timer_on_spot
from gpu_rbergomi.pricing import vix_pricer
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.job import Method
from gpu_rbergomi.schemes import extrapolation, importance
from tests.support import ROOT, succeed

AUTO = Method("auto", continuous=True, convolution="recursive", dtype="float32", seed=7)
PRICERS = {
    "auto": EuropeanPricer(AUTO),
    "aimed": EuropeanPricer(AUTO, has_drift=True),
    "auto on a grid": EuropeanPricer(replace(AUTO, continuous=False)),
    "mixed": EuropeanPricer(replace(AUTO, estimator="mixed")),
    "base on a grid": EuropeanPricer(replace(AUTO, estimator="base", continuous=False)),
    "vix": vix_pricer.VixPricer(window=0.08, seed=7),
}


def signatures():
    return {name: signature(pricer) for name, pricer in PRICERS.items()}


@pytest.mark.parametrize(
    ("change", "moved"),
    [
        ((extrapolation, "RATIO", 2), {"auto", "aimed", "mixed"}),
        ((importance, "INTERVALS", 4), {"aimed"}),
        ((sample, "TERMINAL_SPREAD", 1.4001), {"auto", "aimed", "auto on a grid"}),
        (
            (controls, "EVERY", controls.EVERY[:-1]),
            {"auto", "auto on a grid"},
        ),
        ((sample, "ORTHOGONAL_STREAM", 9), {"base on a grid"}),
        ((vix_pricer, "VIX_STREAM", 9), {"vix"}),
        ((vix_pricer.VixPricer, "revision", 0), {"vix"}),
    ],
)
def test_a_change_moves_the_signatures_of_just_the_methods_that_use_it(change, moved, monkeypatch):
    before = signatures()
    monkeypatch.setattr(*change)
    assert {name for name, now in signatures().items() if not now.matches(before[name])} == moved


def test_so_does_a_users_change_to_an_estimator(monkeypatch):
    before = signature(PRICERS["mixed"])
    monkeypatch.setitem(ESTIMATORS, "mixed", ESTIMATORS["mixed"]._replace(y=[timer_on_spot]))
    assert not signature(PRICERS["mixed"]).matches(before)


def test_another_processors_rounding_does_not():
    """NumPy is told to leave out every instruction set that it can, and so is OpenBLAS."""
    features = np.show_config("dicts")["SIMD Extensions"].get("found", [])
    older = {"NPY_DISABLE_CPU_FEATURES": " ".join(features), "OPENBLAS_CORETYPE": "Nehalem"}
    code = f"from {__name__} import signatures; print(*(s.checksum for s in signatures().values()))"
    printed = succeed(sys.executable, "-c", code, cwd=ROOT, env=os.environ | older).stdout
    for ours, theirs in zip(signatures().values(), printed.split(), strict=True):
        assert ours.matches(Signature(ours.revision, float(theirs)))
