"""Run by `make test-all`, which fetches JAX for these tests alone."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.jax import implied_vol
from tests.support import ROOT, assert_prints

MODEL = rb.RoughBergomi(0.1, 1.9, -0.8, rb.ForwardVariance([0.3, 1], [0.04, 0.05]))
TERMS = {"maturity": [[0.1], [0.4], [1]], "log_strike": [-0.15, -0.05, 0, 0.08], "paths": 2048}
POINT = np.array([0.1, 1.9, 0.04, 0.05])


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64():
        yield


def surface_of(plan):
    return lambda x: implied_vol(MODEL, plan, hurst=x[0], eta=x[1], xi_segments=[x[2], x[3]])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_every_mode_gives_the_jacobian(backend, mode):
    plan = rb.prepare(MODEL, **TERMS, backend=backend)
    surface, wanted, point = surface_of(plan), plan.jacobian(MODEL), jnp.array(POINT)
    np.testing.assert_array_equal(surface(point), wanted.implied_vol)
    np.testing.assert_allclose(mode(surface)(point), wanted.jacobian[..., [0, 1, 3, 4]], atol=1e-12)


def test_it_can_be_compiled_and_needs_no_plan(native):
    def total(eta):
        return implied_vol(MODEL, eta=eta, **TERMS).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(1.9)
    wanted = rb.jacobian(MODEL, **TERMS)
    assert value == pytest.approx(wanted.implied_vol.sum(), rel=1e-6)
    assert slope == pytest.approx(wanted.jacobian[..., 1].sum(), rel=1e-3)


@pytest.mark.parametrize("of", [jax.jit, jax.jacrev, jax.jacfwd])
def test_vmap_gives_what_a_loop_does(native, of):
    plan, points = rb.prepare(MODEL, **TERMS, dtype="float64"), jnp.array([POINT, 1.1 * POINT])

    def two_models(x):
        return implied_vol(MODEL, plan, hurst=x[0], eta=jnp.array(1.5), xi_flat=x[2:])

    for function in of(surface_of(plan)), of(two_models):
        wanted = jnp.stack([function(each) for each in points])
        np.testing.assert_allclose(jax.vmap(function)(points), wanted, atol=1e-8)


def test_a_vol_with_no_value_warns_and_can_be_left_out(native):
    def total(eta):
        return jnp.nansum(implied_vol(MODEL, 0.01, log_strike=[0, 30], eta=eta, paths=1024))

    with pytest.warns(rb.ModelWarning, match="in 1 vol"):
        assert jax.grad(total)(1.9) < 0


def test_an_empty_array_gives_no_vols(native):
    assert implied_vol(MODEL, eta=jnp.zeros(0), **TERMS).shape == (0, 3, 4)


def test_what_has_no_gradient_is_refused(native):
    with pytest.raises(rb.InputError, match="JAX traces strike"):
        jax.grad(lambda strike: implied_vol(MODEL, 1, strike=strike))(1.0)
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.hessian(lambda eta: implied_vol(MODEL, 1, strike=1, eta=eta))(1.9)


def test_it_takes_the_instruments_prices_with_no_copy(native):
    paths = rb.simulate(MODEL, dates=[0.5, 1], paths=64, instruments=rb.European(1, 1))
    taken = jax.dlpack.from_dlpack(paths.instruments)
    assert taken.unsafe_buffer_pointer() == paths.instruments.ctypes.data


def test_the_manuals_example_prints_what_is_shown(native, capsys):
    page = (ROOT / "docs/derivatives.md").read_text("utf-8")
    found = re.findall(r"^```py\n(import jax.*?)^```\n\n```text\n(.*?)^```", page, re.M | re.S)
    ((code, shown),) = found
    with jax.enable_x64(False):
        exec(code, {})
    assert_prints(capsys.readouterr().out, shown)
