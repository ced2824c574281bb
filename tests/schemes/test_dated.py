"""Cells of uneven lengths, against the kernel's own integrals."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.backends import dated as rows
from gpu_rbergomi.schemes import dated
from gpu_rbergomi.schemes.sobol import dated_designs

DATES, COUNTS = np.array([0.002, 0.4, 0.41, 3.0]), np.array([3, 17, 1, 40])


@pytest.mark.parametrize("hurst", [0.01, 0.1, 0.35, 0.5])
def test_the_recursion_has_the_weights_of_the_kernel(hurst):
    model = rb.RoughBergomi(hurst, 2, -0.5, 0.04)
    grid = dated.cells([model], DATES, [4 * COUNTS, COUNTS], "float64")[0][1].grid
    dt = (np.diff(DATES, prepend=0) / COUNTS).repeat(COUNTS)
    edges, unit = np.append(0, dt.cumsum()), np.eye(len(dt))

    def exact(start, end):
        """The weights of the normals in the average of Y from one time to another."""
        twice = (np.array([[start], [end]]) - edges).clip(0) ** (hurst + 1.5)
        scale = np.sqrt(2 * hurst) / ((hurst + 0.5) * (hurst + 1.5))
        return -scale * np.diff(twice[1] - twice[0]) / (end - start) / np.sqrt(dt)

    factors, step = np.zeros((grid.factors.shape[-1], len(dt))), 0
    for date, table in enumerate(grid.factors):
        factors *= table[rows.RESCALES, :, None]
        for _ in range(COUNTS[date]):
            found = (
                grid.coefficients.first_weight[date] * unit[step] + table[rows.LOADINGS] @ factors
            )
            np.testing.assert_allclose(found, exact(*edges[step : step + 2]), rtol=2e-3, atol=1e-5)
            # With η = 2, V = level² exp(2Y).
            assert grid.levels[step] ** 2 * np.exp(2 * found @ found) == pytest.approx(
                0.04 * dt[step]
            )
            factors, step = table[rows.DECAYS, :, None] * factors + unit[step], step + 1
        for row, end in ((rows.ON_NEAR, date + 1), (rows.ON_FAR, -1)) if step < len(dt) else ():
            expected = exact(DATES[date], DATES[end])[:step]
            np.testing.assert_allclose(
                (table[row] @ factors)[:step], expected, rtol=2e-3, atol=1e-5
            )


@pytest.mark.parametrize("volatility", [rb.Lognormal(2), rb.Polynomial([0.6, 1, 0, 0.2])], ids=repr)
def test_models_and_grids_that_are_planned_together_are_as_each_is_alone(volatility):
    curve = rb.ForwardVariance([0.1, 0.405, 2], [0.02, 0.3, 0.05])
    models = [
        rb.VolterraModel(rb.PowerKernel(0.1), volatility, rho, xi)
        for rho, xi in ((-0.9, 0.04), (-0.3, curve), (0, 0.09))
    ]
    grids, forwards = [4 * COUNTS, COUNTS], np.exp(0.05 * DATES)
    together = dated.cells(models, DATES, grids, "float64", forwards)
    for model, own in zip(models, together, strict=True):
        for counts, found in zip(grids, own, strict=True):
            ((alone,),) = dated.cells([model], DATES, [counts], "float64", forwards)
            np.testing.assert_equal(found[:-1], alone[:-1])


def test_the_coarsest_grid_and_the_dates_share_the_best_coordinates():
    by_step, by_date = dated_designs(7 * 16, 16, 5)
    assert not (by_step.lefts[:7] % 16).any()
    assert sorted(by_step.rights[:7]) == list(range(0, 7 * 16, 16))
    columns = np.hstack([by_step.directions, by_date.directions]).T
    assert len(np.unique(columns, axis=0)) == 7 * 16 + 5
