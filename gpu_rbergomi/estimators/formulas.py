"""From a `Recipe` to the coefficients of its `Formula`. kernels/cell_scheme.h has a twin."""

from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.backends.compiled import Quantity, Recipe
from gpu_rbergomi.common.arrays import Flags, Floats
from gpu_rbergomi.schemes.cells import girsanov_rest
from gpu_rbergomi.schemes.discretisation import Coupling, Discretisation

_COEFFICIENTS = 6
ON_MARTINGALE, ON_VARIANCE, ON_VOL, CONSTANT, ON_CUBES, SATURATION = range(_COEFFICIENTS)
ON_SUBGRID = ON_VOL

LOG_PARALLEL_SPOT = Recipe(Quantity.LOG_MARTINGALE, rhos=1)
"""ln S¹, the part of the price that W¹ drives."""
LEFT_VARIANCE = Recipe(Quantity.LEFT_VARIANCE)


def blank(*shape: int) -> Floats:
    return np.zeros((*shape, _COEFFICIENTS))


def filled(recipes: Sequence[Recipe], grids: Discretisation) -> Floats:
    """Of shape (recipes, scenarios, grids, 6)."""
    coupling = grids.coupling
    mean_variance, mean_vol = grids.mean_integrals
    _, rhos, deviations, *_ = np.array(recipes).T[:, :, None, None]
    exponents = rhos * coupling.rho + deviations * grids.directions / np.sqrt(mean_variance)
    formulas = log_martingale(exponents, coupling)  # which is 0 for the other summands
    for recipe, formula in zip(recipes, formulas, strict=True):
        if recipe.quantity == Quantity.LEFT_VARIANCE:
            formula[...] = of_coupling(recipe, coupling)
        elif recipe.quantity == Quantity.CENTRED_VARIANCE:
            formula[..., ON_VARIANCE] = is_used = is_in_range(recipe, grids.log_variance)
            formula[..., ON_SUBGRID] = is_used & coupling.has_vol_map
            formula[..., CONSTANT] = np.where(is_used, -mean_variance, 0)
        elif recipe.quantity == Quantity.CENTRED_VOL and not coupling.has_vol_map:
            formula[..., ON_VOL] = is_used = is_in_range(recipe, grids.log_variance)
            formula[..., CONSTANT] = np.where(is_used, -mean_vol, 0)
    return formulas


def of_coupling(recipe: Recipe, coupling: Coupling) -> Floats:
    """For the variance that is left, or a martingale whose λ is a multiple of ρ."""
    if recipe.quantity == Quantity.LOG_MARTINGALE:
        return log_martingale(recipe.rhos * coupling.rho, coupling)
    coefficients = blank(*coupling.rho.shape)
    coefficients[..., ON_VARIANCE] = 1 - coupling.rho * coupling.rho
    coefficients[..., ON_SUBGRID] = coupling.has_vol_map
    return coefficients


def is_in_range(recipe: Recipe, log_variance: Floats) -> Flags:
    least, most = recipe.least_log_variance, recipe.most_log_variance
    return np.asarray((log_variance >= least) & (log_variance <= most))


def log_martingale(exponent: Floats, coupling: Coupling) -> Floats:
    """λ M − λ² I / 2. By cells it takes one more term for its exponential to have a mean of 1."""
    coefficients = blank(*exponent.shape)
    coefficients[..., ON_MARTINGALE] = exponent
    coefficients[..., ON_VARIANCE] = -0.5 * exponent * exponent
    if coupling.own_slope is not None:
        rest = girsanov_rest(exponent, coupling.own_slope, coupling.has_vol_map)
        coefficients[..., ON_CUBES], coefficients[..., SATURATION] = rest
    return coefficients
