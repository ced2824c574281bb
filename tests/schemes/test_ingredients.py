"""The pieces that a discretisation is made of."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import qmc

import gpu_rbergomi as rb
from cpu_fallback.normals import SobolNormals, normal_pair
from gpu_rbergomi.backends.sums import SCRAMBLES
from gpu_rbergomi.common.arrays import reverse_bits
from gpu_rbergomi.schemes.drivers import Grids, drive
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.sobol import TERMINAL_SPREAD, sobol_design
from gpu_rbergomi.schemes.weights import TOLERANCE, cell_weights, weights


@given(
    st.floats(1e-9, 0.5),
    st.integers(2, 400) | st.sampled_from([4096, 2**16]),
    st.sampled_from(list(TOLERANCE)),
    st.booleans(),
)
@pytest.mark.slow
def test_the_exponentials_fit_every_weight(hurst, steps, dtype, by_cells):
    scenario = Scenarios.of(rb.RoughBergomi(hurst, 1, 0, 0.04), 1)
    driver = drive(scenario, np.array([[0, 1.0]]), Grids((steps,), by_cells, dtype))
    (first, _), loadings, decays = (each[0, 0] for each in driver.recursion)
    wanted = (cell_weights if by_cells else weights)(hurst, steps)
    misfit = np.append(first, decays ** np.arange(steps - 1)[:, None] @ loadings) - wanted
    if by_cells:
        np.testing.assert_allclose(
            driver.variances[0], (wanted * wanted).cumsum(), rtol=TOLERANCE[dtype]
        )
    # The fit checks itself on a sample of the weights, which can miss a little.
    assert np.linalg.norm(misfit) <= 1.1 * TOLERANCE[dtype] * steps**hurst
    assert ((decays > 0) & (decays <= 1)).all()
    assert len(decays) <= (20 if dtype == "float32" else 33)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_most_extreme_words_give_finite_normals(dtype):
    words = np.array([0, 1, 2**31, 2**32 - 1], np.uint32)
    normals = normal_pair(*map(np.copy, np.meshgrid(words, words)), dtype)
    assert np.abs(normals).max() == pytest.approx(np.sqrt(64 * np.log(2)), rel=1e-6)


def test_the_direction_numbers_give_scipys_points():
    directions = reverse_bits(sobol_design(1024, with_residuals=False).directions)
    gray = np.arange(2**11) ^ np.arange(2**11) >> 1
    points = np.zeros((2**11, 1024), np.uint32)
    for bit in range(11):
        points[gray >> bit & 1 == 1] ^= directions[bit]
    np.testing.assert_array_equal(points / 2**32, qmc.Sobol(1024, scramble=False).random(2**11))


def test_every_scramble_is_still_a_net():
    design = sobol_design(600, with_residuals=True)  # which runs past the table
    words = SobolNormals(design, 5, "float32").words(range(256 * SCRAMBLES))
    words = words.reshape(256, SCRAMBLES, -1)
    assert (np.sort(words >> 24, axis=0) == np.arange(256)[:, None, None]).all()
    squares = (words[..., 0] >> 28) * 16 + (words[..., 1] >> 28)
    assert (np.sort(squares, axis=0) == np.arange(256)[:, None]).all()
    assert len(np.unique(words[0, :, 0])) == SCRAMBLES


@given(st.integers(1, 70))
def test_the_bridge_is_orthogonal_but_for_the_terminal_value(steps):
    design, z = sobol_design(steps, with_residuals=False), np.zeros((steps, steps))
    for d, (left, right) in enumerate(zip(design.lefts, design.rights, strict=True)):
        part = design.shares[d] * z[left] + design.spreads[d] * np.eye(steps)[d]
        z[right] = z[left] - part
        z[left] = part
    np.testing.assert_allclose(
        z.T @ z, np.diag([TERMINAL_SPREAD**2] + [1] * (steps - 1)), atol=1e-12
    )
