"""The cell scheme's ingredients, each against its definition."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import toeplitz

import gpu_rbergomi as rb
from benchmarks.exact import volterra_covariance
from gpu_rbergomi.schemes.cells import subgrid_part
from gpu_rbergomi.schemes.importance import INTERVALS, likeliest_path, volterra_of
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.weights import cell_weights


@pytest.mark.parametrize("hurst", [0.02, 0.2, 0.5])
def test_a_weight_is_the_kernel_averaged_over_two_cells(hurst):
    def tent(x, lag):
        return np.sqrt(2 * hurst) * x ** (hurst - 0.5) * (1 - abs(x - lag))

    lags = [0, 1, 2, 50, 4095]
    expected = [quad(tent, max(lag - 1, 0), lag + 1, (lag,), points=[lag])[0] for lag in lags]
    np.testing.assert_allclose(cell_weights(hurst, 4096)[lags], expected, rtol=1e-7)


@pytest.mark.parametrize("hurst", [0.03, 0.1, 0.25])
@pytest.mark.parametrize("rate", [0.05, 0.5])
def test_the_shortfall_is_that_of_a_cell_far_from_time_0(hurst, rate):
    """With the true covariances of the process and of the grid, and neither cut off at a lag."""
    steps, weights = 400, cell_weights(hurst, 400)
    kernel, power = np.tril(toeplitz(weights)), 2 * hurst + 1
    whole = np.diff(np.arange(steps + 1.0) ** power) / power  # Var Y, averaged over each cell
    grid_variogram = whole[-1] + whole - 2 * kernel @ kernel[-1]
    fade = np.cos(np.pi / 2 * np.arange(steps + 1).clip(100, 300) / 200 - np.pi / 4) ** 2

    def continuous(root):
        lag, now = root**8, steps - 0.5
        times = np.array([now, now - lag])
        covariance = volterra_covariance(hurst, times[:, None], times)
        variogram = covariance.trace() - 2 * covariance[0, 1]
        density = np.sqrt(2 * hurst) * lag ** (hurst - 0.5) * 8 * root**7
        return density * np.expm1(-rate * variogram) * np.interp(lag, np.arange(steps + 1), fade)

    roots = np.linspace(0.05, 300**0.125, 6001)
    expected = np.trapezoid([*map(continuous, roots)], roots)
    expected -= weights * fade[:-1] @ np.expm1(-rate * grid_variogram[::-1])
    subgrid = subgrid_part(np.array([hurst]))
    assert subgrid.variance.item() == pytest.approx(whole[-1] - kernel[-1] @ kernel[-1], abs=1e-4)
    found = subgrid.shortfalls(np.array([[rate / 2]]))[1] * np.exp(-2 * rate * subgrid.variance)
    assert found.item() == pytest.approx(expected, rel=0.04)


@pytest.mark.parametrize("rho", [-1, -0.6, 0, 0.3])
def test_with_no_vol_of_vol_the_likeliest_path_is_a_straight_line(rho):
    scenario = Scenarios.of(rb.RoughBergomi(0.1, 0, rho, 0.04), 1)
    path = likeliest_path(replace(scenario, drift_to=np.array([-1.0])))
    np.testing.assert_allclose(path, rho * (-1 + 0.02) / 0.2 / np.sqrt(INTERVALS), atol=1e-9)


def test_a_drift_moves_y_by_its_convolution():
    drifts, weights = np.random.default_rng(0).normal(size=(2, 8)), cell_weights(0.1, 32)
    expected = drifts.repeat(4, axis=1) @ np.triu(toeplitz(weights))
    found = volterra_of(drifts, np.tile(weights.cumsum(), (2, 1)))
    np.testing.assert_allclose(found, expected, atol=1e-13)
