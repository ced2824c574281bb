"""Same seed, same answer, on every back end. No size here is a multiple of a warp."""

from functools import cache, partial

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.pricing.selfcheck import examine
from tests.support import ESTIMATORS, STRIKES, smile

CURVE = rb.ForwardVariance([0.1, 0.3, 1], [0.05, 0.03, 0.06])
MODEL = rb.RoughBergomi(0.07, 1.9, -0.9, CURVE)
MATURITIES = [[0.1], [0.25], [0.5], [0.75], [1.0]]


@cache
def reference(estimator, steps, convolution):
    """By the other convolution, so that NumPy in float64 is not compared with itself."""
    other = "fft" if convolution == "recursive" else "recursive"
    options = {"backend": "numpy", "convolution": other, "dtype": "float64"}
    return smile(MODEL, MATURITIES, estimator=estimator, steps=steps, paths=1002, **options)


@pytest.mark.parametrize(("dtype", "allowed"), [("float32", 2e-5), ("float64", 1e-8)])
@pytest.mark.parametrize("convolution", ["fft", "recursive"])
@pytest.mark.parametrize("steps", [37, None])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_implied_vols_and_errors_agree(backend, estimator, steps, convolution, dtype, allowed):
    options = {"backend": backend, "convolution": convolution, "dtype": dtype}
    found = smile(MODEL, MATURITIES, estimator=estimator, steps=steps, paths=1002, **options)
    assert (found.backend, found.convolution, found.dtype) == (backend.name, convolution, dtype)
    assert np.isfinite(found.implied_vol).all()
    for name in "implied_vol", "implied_vol_stderr", "implied_vol_bias":
        expected = getattr(reference(estimator, steps, convolution), name)
        np.testing.assert_allclose(getattr(found, name), expected, rtol=0, atol=allowed)


@pytest.mark.parametrize("estimator", ["auto", "mixed"])
@pytest.mark.parametrize(
    ("model", "maturity", "steps"),
    [
        (rb.RoughBergomi(0.07, 1.9, -0.9, 0.04), 1 / 8760, 37),
        (rb.RoughBergomi(0.02, 3.5, -1.0, 0.04), 5.0, 37),
        (rb.RoughBergomi(0.07, 1e-4, -1e-9, 0.04), 1.0, 37),
        (rb.RoughBergomi(0.5, 0.5, -0.5, 1.0), 30.0, 37),
        (rb.RoughBergomi(0.3, 1.5, -0.7, 0.04), 1.0, 2051),
    ],
    ids=["one hour", "roughest", "all but flat", "thirty years", "past the Sobol table"],
)
def test_float32_agrees_at_the_edges(backend, estimator, model, maturity, steps):
    k = STRIKES * np.sqrt(model.xi * maturity / 0.04)
    options = {"estimator": estimator, "steps": steps, "paths": 1002}
    found = smile(model, maturity, k, backend=backend, **options)
    expected = smile(model, maturity, k, backend="numpy", dtype="float64", **options)
    assert np.abs(found.implied_vol - expected.implied_vol).max() < 2e-5


@pytest.mark.parametrize(("dtype", "allowed"), [("float32", 2e-5), ("float64", 1e-8)])
@pytest.mark.parametrize("convolution", ["fft", "recursive"])
def test_wings_that_are_aimed_at_agree(backend, convolution, dtype, allowed):
    """The last model's prices are below the range of a float32."""
    models = [MODEL, rb.RoughBergomi(0.4, 1, -0.5, 0.04), rb.RoughBergomi(0.4, 0.05, -0.5, 0.001)]
    priced = partial(smile, models, 0.5, [-0.9, 0.4, 0.45], paths=1002)
    found = priced(backend=backend, convolution=convolution, dtype=dtype)
    other = "fft" if convolution == "recursive" else "recursive"
    expected = priced(backend="numpy", convolution=other, dtype="float64")
    assert (found.steps_by_option[:, [0, 2]] == 256).all()
    assert found.price[-1].max() < 1e-40
    np.testing.assert_array_equal(found.status, expected.status)
    assert np.abs(found.implied_vol - expected.implied_vol).max() < allowed


@pytest.mark.parametrize("estimator", ["auto", "antithetic", "mixed"])
@pytest.mark.parametrize(
    ("model", "maturity"),
    [
        (rb.RoughBergomi(0.07, 1.9, -0.9, 0.04), 1 / 8760),
        (rb.RoughBergomi(0.02, 3.5, -1.0, 0.04), 5.0),
        (rb.RoughBergomi(0.5, 1.0, -1.0, 0.04), 1.0),
        (rb.RoughBergomi(0.07, 1e-4, -1e-9, 0.04), 1.0),
        (rb.RoughBergomi(0.5, 0.5, -0.5, 1.0), 30.0),
    ],
    ids=["one hour", "roughest", "no variance left", "all but flat", "thirty years"],
)
def test_cells_in_float32_agree_at_the_edges(backend, estimator, model, maturity):
    k = STRIKES * np.sqrt(model.xi * maturity / 0.04)
    options = {"estimator": estimator, "paths": 1002}
    found = smile(model, maturity, k, backend=backend, **options)
    expected = smile(model, maturity, k, backend="numpy", dtype="float64", **options)
    assert np.abs(found.implied_vol - expected.implied_vol).max() < 2e-5


@pytest.mark.slow
def test_the_shipped_check_passes(backend):
    findings = list(examine(backend))
    assert len(findings) >= 10
    assert [finding for finding in findings if not finding.passed] == []
