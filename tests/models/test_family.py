"""Kernels, volatility maps, and the files of the models that they make."""

import json
from dataclasses import dataclass, replace

import numpy as np
import pytest
from numpy.polynomial.hermite_e import hermegauss
from scipy.integrate import quad

import gpu_rbergomi as rb
from benchmarks.family import MODELS, kernel_values, vol_map
from gpu_rbergomi.models.kernels import Kernel, Mixture
from gpu_rbergomi.schemes.cells import subgrid_part

KERNELS = [
    rb.PowerKernel(0.1),
    rb.PowerKernel(-0.6, 0.05),
    rb.PowerKernel(0.3, 1e-4),
    rb.ExponentialKernel([40, 0], [5, -0.5]),
]
VOLATILITIES = [
    rb.Lognormal(1.5),
    MODELS["mixed"].volatility,
    rb.Polynomial([-0.3, 1, 0.2, 0, 0, 0, 0.01]),
]


def integral(function, end):
    return quad(lambda root: 20 * root**19 * function(root**20), 0, end**0.05, limit=200)[0]


@pytest.mark.parametrize("kernel", KERNELS, ids=repr)
def test_a_kernels_integrals(kernel):
    def value(lag):
        return kernel_values(kernel, np.array(lag))

    dt, lags = 0.01, np.array([0.001, 0.08])
    found = [
        kernel.variance(np.array(0.7)),
        kernel.covariance(0.7, lags)[0, 1],
        *kernel.own_weights(np.array(dt)),
    ]
    expected = [
        integral(lambda t: value(t) ** 2, 0.7),
        integral(lambda t: value(t + lags[0]) * value(t + lags[1]), 0.7),
        integral(lambda t: value(t) * (dt - t), dt) / dt**1.5,
        integral(value, dt) / dt**0.5,
    ]
    np.testing.assert_allclose(found, expected, rtol=1e-6)


def test_what_a_cell_hides():
    dt = np.array([0.01, 1e-5])
    np.testing.assert_allclose(
        rb.ExponentialKernel(0, 3).hidden_variance(dt), 9 * dt / 4, rtol=1e-6
    )
    unshifted = subgrid_part(np.array([0.3])).variance[0] * dt**0.6
    np.testing.assert_allclose(rb.PowerKernel(0.3).hidden_variance(dt), unshifted, rtol=1e-6)
    np.testing.assert_allclose(rb.PowerKernel(0.3, 1e-10).hidden_variance(dt), unshifted, rtol=5e-3)


@pytest.mark.parametrize("volatility", VOLATILITIES, ids=repr)
def test_a_maps_moments(volatility):
    nodes, chances = hermegauss(60)
    chances, total = chances / chances.sum(), np.array([0.8])
    given = vol_map(volatility, 0.3 + np.sqrt(0.5) * nodes, total) ** 2 @ chances
    assert volatility.expected_square(np.array([0.3]), total - 0.5, total) == pytest.approx(given)
    squares = vol_map(volatility, np.sqrt(0.8) * nodes, total) ** 2
    assert volatility.log_kurtosis(0.8) == pytest.approx(np.log(squares**2 @ chances))


@pytest.mark.parametrize(
    ("part", "terms", "complaint"),
    [
        (rb.PowerKernel, (0,), "above 0 unless there is a shift"),
        (rb.PowerKernel, (-0.1, 0), "above 0 unless there is a shift"),
        (rb.PowerKernel, (0.1, -0.01), "shift is -0.01"),
        (rb.PowerKernel, (0.7, 0.1), "hurst is 0.7"),
        (rb.ExponentialKernel, ([1, 2], [1]), "2 rates and 1 weights"),
        (rb.ExponentialKernel, ([-1], [1]), r"rates\[0\] is -1"),
        (rb.ExponentialKernel, ([], []), "must list 1 to 32"),
        (rb.ExponentialKernel, ([1], [0]), "the kernel is 0"),
        (rb.MixedLognormal, ([2, 1], [0.5, 0.6]), "sum to 1.1, but must sum to 1"),
        (rb.MixedLognormal, ([2, 1], [1.5, -0.5]), r"weights\[0\] is 1.5"),
        (rb.Lognormal, (np.nan,), "eta is NaN"),
        (rb.Polynomial, ([0, 0],), "all 0"),
        (rb.Polynomial, ([1] * 11,), "must list 1 to 10"),
        (rb.VolterraModel, (rb.Lognormal(1), rb.PowerKernel(0.1), 0, 0.04), "kernel is Lognormal"),
        (
            rb.VolterraModel,
            (rb.ExponentialKernel([1, 1], [1, -1]), rb.Lognormal(1), 0, 0.04),
            "cancel",
        ),
        (rb.VolterraModel, (rb.PowerKernel(0.1), rb.Lognormal(1), -75, 0.04), "rho is -75"),
    ],
)
def test_parameters_that_make_no_model_are_named(part, terms, complaint):
    with pytest.raises(rb.InputError, match=complaint):
        part(*terms)


@pytest.mark.parametrize("family", MODELS)
def test_a_model_comes_back_from_its_file(family, tmp_path):
    model = replace(MODELS[family], xi=rb.ForwardVariance([0.5, 1], [0.03, 1 / 30]))
    model.save(path := tmp_path / "model.json")
    assert (rb.VolterraModel.load(path), json.loads(path.read_text())["version"]) == (model, 2)
    with pytest.raises(rb.InputError, match=r"VolterraModel\.load"):
        rb.RoughBergomi.load(path)
    path.write_text(path.read_text().replace('"type": "', '"shape": 1, "type": "'))
    with pytest.raises(rb.InputError, match=r"model\.json: the kernel must have"):
        rb.VolterraModel.load(path)


def test_rough_bergomi_is_its_volterra_model(tmp_path):
    own = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04)
    same = rb.VolterraModel(own.kernel, own.volatility, own.rho, own.xi)
    for name, model in ("own", own), ("same", same):
        model.save(tmp_path / name)
    assert (tmp_path / "own").read_bytes() == (tmp_path / "same").read_bytes()
    assert rb.VolterraModel.load(tmp_path / "own") == same
    assert rb.price(same, 1, strike=1).price == rb.price(own, 1, strike=1).price


def test_a_new_kernel_needs_only_its_exponentials(native, tmp_path):
    @dataclass(frozen=True)
    class Hump(Kernel):
        rate: float

        def mixture(self, slowest, fastest, spacing):
            return Mixture(self.rate * np.array([1.0, 2.0]), np.array([6.0, -4.0]))

    models = [
        rb.VolterraModel(kernel, rb.Lognormal(1), -0.7, 0.04)
        for kernel in (Hump(3), rb.ExponentialKernel([3, 6], [6, -4]))
    ]
    found = rb.price(models, 1, strike=0.9, paths=2**12, greeks=True)
    assert found.price[0] == found.price[1]
    assert found.d_rate[0] == pytest.approx(found.d_rate_0[1] + 2 * found.d_rate_1[1], rel=0.01)
    with pytest.raises(rb.InputError, match="A Hump cannot be saved"):
        models[0].save(tmp_path / "model.json")
