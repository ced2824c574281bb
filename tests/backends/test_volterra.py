"""The simulated process itself, read out through scenarios that weigh a single step each."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import toeplitz

import gpu_rbergomi as rb
from benchmarks.exact import volterra_covariance
from gpu_rbergomi.backends.simulation import Noise, Simulation
from gpu_rbergomi.common.arrays import to_host
from gpu_rbergomi.schemes.drivers import Grids, drive
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.sobol import TERMINAL_SPREAD, sobol_design
from gpu_rbergomi.schemes.weights import cell_weights
from tests.support import SIGMAS

CONVOLUTIONS = pytest.mark.parametrize("convolution", ["fft", "recursive"])


def of_one_process(hurst, scales, levels, convolution, by_cells=False, sobol=None):
    """On unit steps, with a scenario for each row of the levels."""
    count, steps = levels.shape
    scenarios = Scenarios.of(rb.RoughBergomi(hurst, 1, 0, 1), steps).only(np.zeros(count, int))
    grids = Grids((steps,), by_cells, "float64", convolution == "fft")
    driver = drive(scenarios, np.tile([0.0, steps], (count, 1)), grids)
    named = {
        name: getattr(driver, name) for name in ("recursion", "step_rows", "process", "weights")
    }
    own = {"scales": scales[:, None], "levels": levels, "is_uneven": False}
    return Simulation(Noise(3, grids.steps, sobol), "float64", by_cells, **named, **own)


def simulate(backend, hurst, steps, samples, convolution, sobol=None):
    """Y at the start of each step and z on it, of shape (samples, steps), and Σ z."""
    simulation = of_one_process(hurst, np.full(steps, 0.1), np.eye(steps), convolution, sobol=sobol)
    integrals, terminal = map(to_host, backend.path_functionals(simulation, range(samples), list))
    martingale, _, vol = integrals[:, :, 0, 0]
    return 10 * np.log(vol).T, (martingale / vol).T, terminal


@CONVOLUTIONS
@pytest.mark.parametrize("steps", [1, 2, 3, 37, 65])
def test_the_convolution_is_the_papers_sum_and_does_not_wrap_round(backend, convolution, steps):
    alpha = -0.43
    found, _, _ = simulate(backend, alpha + 0.5, steps, 33, convolution)
    z, u = to_host(backend.normals(3, 0, range(33), steps, "float64"))
    expected = np.zeros_like(z)
    for i in range(1, steps):
        own = np.sqrt(1 / (2 * alpha + 1) - 1 / (alpha + 1) ** 2)
        expected[:, i] = z[:, i - 1] / (alpha + 1) + own * u[:, i - 1]
        for k in range(2, i + 1):
            b = ((k ** (alpha + 1) - (k - 1) ** (alpha + 1)) / (alpha + 1)) ** (1 / alpha)
            expected[:, i] += b**alpha * z[:, i - k]
    np.testing.assert_allclose(found, np.sqrt(2 * alpha + 1) * expected, atol=2e-9)


@CONVOLUTIONS
@pytest.mark.parametrize("hurst", [0.07, 0.3, 0.5])
@pytest.mark.parametrize("quasi_random", [False, True])
@pytest.mark.slow
def test_the_covariance_is_the_closed_form(backend, hurst, convolution, quasi_random):
    steps, samples = 11, 2**15
    sobol = sobol_design(steps, with_residuals=True) if quasi_random else None
    volterra, z, terminal = simulate(backend, hurst, steps, samples, convolution, sobol)
    likelihood = np.ones(samples)
    if quasi_random:
        np.testing.assert_allclose(z.sum(axis=1), terminal, atol=1e-11)
        likelihood = TERMINAL_SPREAD * np.exp(-(1 - TERMINAL_SPREAD**-2) * terminal**2 / steps / 2)
    products = volterra[:, 1:, None] * volterra[:, None, 1:] * likelihood[:, None, None]
    times = np.arange(1.0, steps)
    exact = volterra_covariance(hurst, times[:, None], times)
    # The scheme takes the kernel as flat on all steps but the nearest, which costs up to this.
    scheme = 0.015 * (hurst < 0.5)
    allowed = SIGMAS * products.std(axis=0) / np.sqrt(samples) + scheme
    assert (np.abs(products.mean(axis=0) - exact) < allowed).all()


@CONVOLUTIONS
@pytest.mark.parametrize("drifting", [False, True])
@pytest.mark.parametrize("steps", [1, 2, 37, 66])
def test_cells_give_the_integrals_of_the_contract(backend, convolution, steps, drifting):
    rng, kernel = np.random.default_rng(0), cell_weights(0.1, steps)
    scales, levels = np.array([0.2, 0.5, 0.9]), rng.uniform(0.5, 1, (3, steps))
    drifts = rng.normal(size=levels.shape) * drifting
    simulation = of_one_process(0.1, scales, levels, convolution, by_cells=True)
    simulation = replace(simulation, drifts=drifts if drifting else None)
    found = to_host(backend.path_functionals(simulation, range(33), list).integrals)[:, :, 0]

    drawn = to_host(backend.normals(3, 0, range(33), steps, "float64"))[0]
    normals = np.array([drawn, -drawn])
    scale, level, drift = scales[:, None, None, None], levels[:, None, None], drifts[:, None, None]
    v, z = level * np.exp(scale * (normals @ np.triu(toeplitz(kernel)))), normals + drift
    a = scale * kernel[0]
    terms = [v * (z - a) / np.sqrt(1 + a * a), v**2, v, v**3, v**2 * (z - 2 * a)]
    expected = np.sum(terms + [drift * normals] * drifting, axis=-1)
    np.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-7)
