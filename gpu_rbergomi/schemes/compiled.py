"""What kernels/cell_scheme.h is given: rough Bergomi's tables, and scenarios as rows of numbers."""

from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.backends.compiled import CellScenarios, CellScheme, Recipe
from gpu_rbergomi.backends.simulation import Noise
from gpu_rbergomi.common.arrays import Floats, Integers, Precision
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.schemes.cells import subgrid_table
from gpu_rbergomi.schemes.drivers import unit_steps

_NO_SEGMENTS = np.zeros((1, 4))


def cell_scheme(noise: Noise, dtype: Precision, recipes: Sequence[Recipe]) -> CellScheme:
    decays, weights, _ = unit_steps(noise.steps, True, dtype)
    return CellScheme(noise, dtype, decays, weights, subgrid_table(), np.array(recipes, float))


def cell_scenarios(models: ModelTable, model: Integers, maturity: Floats) -> CellScenarios:
    if len(models.curves) > len(model):  # most of which would be sent to a card for nothing
        models = models.only(model)
        model = np.arange(len(model))
    by_model = np.zeros((7, len(models)))
    segments = _NO_SEGMENTS
    by_model[:4] = models.hurst, models.eta, models.rho, models.level
    if len(models.curves) == 1:
        segments = np.ascontiguousarray(models.curves[0].segments())
        by_model[6] = len(segments)
    elif models.curves:
        by_curve = [curve.segments() for curve in models.curves]
        counts = np.array(list(map(len, by_curve)))
        segments = np.ascontiguousarray(np.concatenate(by_curve))
        by_model[5:] = (counts.cumsum() - counts)[models.curve], counts[models.curve]
    by_model[6, ~models.has_curve] = 0
    rows = by_model.T.take(model, axis=0)
    rows[:, 4] = maturity
    return CellScenarios(rows, segments)
