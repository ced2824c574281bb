"""The volatility map's part of a discretisation: each step's level, and its coupling to the price.

Every array has a row for each scenario. Its columns are the lengths that its cells have, which are
those of several grids or of the stretches between dates; or else they are the steps themselves.

A cell's X is its Y, which the grid's normals show, plus a normal part that they hide. The map
gives the mean of g over that part, the slope of that mean, and the mean of g².
"""

from collections.abc import Callable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from gpu_rbergomi.backends.simulation import (
    MAP_SIZES,
    MIXTURE,
    POLYNOMIAL,
    UNEVEN_LOGNORMAL,
    VolMap,
)
from gpu_rbergomi.common.arrays import Floats, Integers, distinct_rows, grouped
from gpu_rbergomi.models.kernels import Kernel
from gpu_rbergomi.models.table import NONE
from gpu_rbergomi.models.volatilities import Exponential, Polynomial, Volatility
from gpu_rbergomi.schemes import extrapolation
from gpu_rbergomi.schemes.cells import CellCoupling, cell_coupling, subgrid_part
from gpu_rbergomi.schemes.scenarios import Scenarios

# Gauss and Hermite's rule on three points.
_NODES, _SHARES = np.array([-(3**0.5), 0, 3**0.5]), np.array([1, 4, 1]) / 6
_LEAST_AT_ZERO = 1e-6  # a polynomial that is 0 today would give the first step no vol at all


class Cells(NamedTuple):
    """What a map is told of the cells, or of the hybrid scheme's steps."""

    dt: Floats
    """For each length."""
    lengths: Integers
    """Which of them each step has."""
    sizes: Floats
    """For each length, X over Y."""
    variances: Floats
    compensators: Floats
    """These two are by step, as in `Driver`."""


class Vols(NamedTuple):
    scales: Floats
    """For each length, the slope of ln √V on Y."""
    levels: Floats
    """By step, as multiples of √(ξ dt)."""
    mean_vols: Floats
    """By step, E[√V] over √ξ. It is NaN where it is not known."""
    mean_variances: Floats | float
    """By step, E[V] over ξ."""
    vol_map: VolMap | None
    """Its constants are for each length."""


class VolatilityMap(Protocol):
    log_variance: Floats
    """ln E[V²] / ξ² at the maturity, in one column. For rough Bergomi it is η² T^(2H)."""

    def vols(self, cells: Cells) -> Vols: ...

    def coupling(self, cells: Cells, rho: Floats, steps: Sequence[int]) -> CellCoupling:
        """For each length of cell, which has this ρ and lies on a grid of so many steps."""

    def richardson_weights(self, typical: Floats) -> Floats:
        """As `Discretisation` has them, from the `CellCoupling.typical` of each grid."""


def volatility_map(scenarios: Scenarios, by_cells: bool) -> VolatilityMap:
    """The scenarios must all have one of the `forms`."""
    if scenarios.pair[0] != NONE:
        return _GeneralMap(scenarios, by_cells)
    return (
        _LognormalMap(scenarios)
        if scenarios.has_closed_forms[0]
        else _UnevenLognormalMap(scenarios)
    )


def forms(scenarios: Scenarios) -> Integers:
    """A number for each, which is the same for those that a back end can simulate together."""
    has_closed_forms = scenarios.has_closed_forms
    if has_closed_forms.all():
        return np.zeros(len(scenarios), np.int64)
    by_pair = [form_of(volatility) for _, volatility in scenarios.models.pairs]
    form, size = np.array([*by_pair, (UNEVEN_LOGNORMAL, 1)])[scenarios.pair].T
    return np.where(has_closed_forms, 0, 1000 * scenarios.intervals + 100 * form + size)


def step_cost(scenarios: Scenarios) -> int:
    """The most that a step of any takes on a card, as a multiple of rough Bergomi's."""
    if scenarios.has_closed_forms.all():
        return 1
    pairs = scenarios.models.pairs
    used = (form_of(pairs[pair][1]) for pair in np.unique(scenarios.pair) if pair != NONE)
    return 2 + max((size // 2 for form, size in used if form == MIXTURE), default=0)


class _LognormalMap:
    """Rough Bergomi's, whose closed forms give the cell scheme its third step."""

    def __init__(self, scenarios: Scenarios) -> None:
        self._hurst = scenarios.hurst
        self._half_eta = scenarios.eta[:, None] / 2
        of_volterra = np.exp(2 * self._hurst * np.log(scenarios.maturity))
        self.log_variance = 4 * self._half_eta**2 * of_volterra[:, None]

    def vols(self, cells: Cells) -> Vols:
        # With s the scale and c the compensator, √V = √ξ exp(s Y − s² c), and Y is normal.
        scales = self._half_eta * cells.sizes
        squares = (scales * scales).take(cells.lengths, axis=1)
        levels = np.exp(-squares * cells.compensators)
        if cells.compensators is cells.variances:
            return Vols(scales, levels, np.sqrt(levels), 1.0, None)
        mean_vols = np.exp(squares * (cells.variances / 2 - cells.compensators))
        mean_variances = np.exp(2 * squares * (cells.variances - cells.compensators))
        return Vols(scales, levels, mean_vols, mean_variances, None)

    def coupling(self, cells: Cells, rho: Floats, steps: Sequence[int]) -> CellCoupling:
        return cell_coupling(self._hurst, self._scales(cells.dt), rho, steps)

    def richardson_weights(self, typical: Floats) -> Floats:
        return extrapolation.richardson_weights(self._hurst, *typical)

    def _scales(self, dt: Floats) -> Floats:
        """On unit steps."""
        return np.asarray(self._half_eta * np.exp(self._hurst[:, None] * np.log(dt)))


class _UnevenLognormalMap(_LognormalMap):
    """The same as a `VolMap`, which lets each length of cell have a coupling of its own to the
    price."""

    def vols(self, cells: Cells) -> Vols:
        vols = super().vols(cells)
        damping, own_slope = self._damping_and_own(cells.dt)
        constants = [
            vols.scales,
            damping,
            own_slope,
            1 - damping * damping * (1 + own_slope * own_slope),
        ]
        vol_map = VolMap(UNEVEN_LOGNORMAL, 1, np.stack(constants, axis=-1), cells.variances)
        return vols._replace(vol_map=vol_map)

    def coupling(self, cells: Cells, rho: Floats, steps: Sequence[int]) -> CellCoupling:
        """The integrals take in the slope b, and so the correction must leave it out."""
        coupled = super().coupling(cells, rho, steps)
        damping, own_slope = self._damping_and_own(cells.dt)
        assert coupled.correction is not None
        slope = np.maximum(damping * own_slope, 1e-9)[..., None]
        correction = coupled.correction / (slope * slope) / np.where([True, False, True], slope, 1)
        # On a smaller slope it comes to nothing, and would leave the range of a float.
        correction *= slope > 1e-4
        return coupled._replace(rho=rho, own_slope=np.ones_like(rho), correction=correction)

    def _damping_and_own(self, dt: Floats) -> tuple[Floats, Floats]:
        scales = self._scales(dt)
        subgrid = subgrid_part(self._hurst)
        own_slope = scales * subgrid.own_weight
        damping = np.exp(-0.5 * scales * scales * subgrid.variance)
        return np.minimum(damping, 1 / np.hypot(1, own_slope)), own_slope


class _GeneralMap:
    """Any map, as a `VolMap`. A map is an object, which is asked once for all its rows. Each row is
    a matrix of its own to it, so that the row's bits do not depend on the others."""

    def __init__(self, scenarios: Scenarios, by_cells: bool) -> None:
        self._by_cells = by_cells
        self._kernels = scenarios.models.kernels(scenarios.model)
        self._maps = list(grouped(*scenarios.models.volatilities(scenarios.model)))
        spreads = scenarios.models.spreads(scenarios.model, scenarios.maturity)
        self._largest, self.log_variance = spreads[:, :1], spreads[:, 1:]

    def vols(self, cells: Cells) -> Vols:
        subgrid, own_weight = self._subgrid_and_own(cells.dt)
        largest = self._largest
        form = form_of(self._maps[0][0])
        variances = cells.variances + subgrid.take(cells.lengths, axis=1)
        levels = np.empty_like(variances)
        constants = np.empty(0)
        for volatility, rows in self._alive(np.column_stack([variances[:, 1:2], largest])[:, 0]):
            levels[rows] = _map_levels(volatility, variances[rows], largest[rows])
            of_map = _map_constants(volatility, subgrid[rows], own_weight[rows], largest[rows])
            constants = (
                constants if constants.size else np.empty((len(own_weight), *of_map.shape[1:]))
            )
            constants[rows] = of_map
        vol_map = VolMap(*form, constants, cells.variances)
        return Vols(np.ones_like(own_weight), levels, np.nan * levels, 1.0, vol_map)

    def coupling(self, cells: Cells, rho: Floats, steps: Sequence[int]) -> CellCoupling:
        subgrid = self._subgrid_and_own(cells.dt)[0]
        ones = np.ones_like(rho)
        typical = np.array([subgrid, self.log_variance * subgrid / self._largest])
        return CellCoupling(rho, ones, None, ones, typical)

    def richardson_weights(self, typical: Floats) -> Floats:
        return extrapolation.mapped_richardson_weights(typical[0], typical[1, :, 0])

    def _subgrid_and_own(self, dt: Floats) -> Floats:
        """The variance that a cell hides, and the weight of its own normal."""
        if not self._by_cells:
            return np.zeros((2, *dt.shape))
        return self._ask(_subgrid_and_own, dt).swapaxes(0, 1)

    def _ask(
        self, question: Callable[[Kernel, tuple[float, ...]], Floats], times: Floats
    ) -> Floats:
        kernels, kernel_of = self._kernels
        firsts, places = distinct_rows(np.column_stack([kernel_of, times]))
        rows = zip(kernel_of[firsts].tolist(), map(tuple, times[firsts].tolist()), strict=True)
        return np.asarray(
            np.array([question(kernels[place], its_rows) for place, its_rows in rows])[places]
        )

    def _alive(self, second_variances: Floats) -> Iterator[tuple[Volatility, Integers]]:
        """The maps with their rows, and for the hybrid scheme made `_alive_at_zero`."""
        for volatility, rows in self._maps:
            if self._by_cells or not isinstance(volatility, Polynomial):
                yield volatility, rows
                continue
            for row in rows:
                yield _alive_at_zero(volatility, second_variances[row]), np.array([row])


@lru_cache(maxsize=1024)
def _subgrid_and_own(kernel: Kernel, dt: tuple[float, ...]) -> Floats:
    return np.array([kernel.hidden_variance(np.array(dt)), kernel.own_weights(np.array(dt))[0]])


def form_of(volatility: Volatility) -> tuple[int, int]:
    """The form, and the least size that holds it."""
    if isinstance(volatility, Exponential):
        form = MIXTURE
        count = len(volatility.terms()[0])
    else:
        assert isinstance(volatility, Polynomial)
        form = POLYNOMIAL
        count = len(volatility.coefficients)
    return form, next(size for size in MAP_SIZES[form] if size >= count)


def _map_constants(
    volatility: Volatility, subgrid: Floats, own_weight: Floats, largest: Floats
) -> Floats:
    """In a new last axis, for cells that have this sub-grid variance and this weight on their own
    normal. `largest` is a column of about the most that Var X reaches."""
    size = form_of(volatility)[1]
    if isinstance(volatility, Exponential):
        constants = _of_mixture(*volatility.terms(), size, subgrid.ravel(), own_weight.ravel())
        return constants.reshape(*own_weight.shape, -1)
    assert isinstance(volatility, Polynomial)
    # These keep the constants and the levels within the range of float32.
    square = volatility.smoothed(2, largest)[..., :1]
    scales = np.concatenate([np.sqrt(square), square], axis=-1)
    scales = scales.repeat([2 * size - 1, 2 * size - 3], axis=-1)
    return np.asarray(_of_polynomial(volatility, size, subgrid, own_weight) / scales)


def _map_levels(volatility: Volatility, variances: Floats, largest: Floats) -> Floats:
    """What makes E[g²] = 1 on steps where X has these variances."""
    if not isinstance(volatility, Polynomial):
        return np.ones_like(variances)
    at_end, by_step = (volatility.smoothed(2, each)[..., 0] for each in (largest, variances))
    return np.asarray(np.sqrt(at_end / by_step))


def _alive_at_zero(volatility: Polynomial, variance: float) -> Volatility:
    """The hybrid scheme's first step has X = 0, where a polynomial with no constant would be 0 / 0.
    It is given one too small to matter at the next step, where X has this variance."""
    largest = np.abs(volatility.coefficients).max()
    least = _LEAST_AT_ZERO * largest * volatility.smoothed(2, np.array(variance))[0] ** 0.5
    constant = volatility.coefficients[0]
    if abs(constant) >= least:
        return volatility
    return Polynomial([np.copysign(least, constant), *volatility.coefficients[1:]])


def _of_mixture(
    etas: Floats, weights: Floats, size: int, subgrid: Floats, own_weight: Floats
) -> Floats:
    """The mean of g is a quadrature. Its nodes are moved to where a lognormal with the middle η
    has its mass, and so it is exact for one lognormal."""
    padding = 0, size - len(etas)
    etas, weights = np.pad(etas, padding, "edge"), np.pad(weights, padding)
    nodes, shares = (_NODES, _SHARES) if size > 1 else (np.zeros(1), np.ones(1))
    subgrid = subgrid[:, None, None]
    middle = (etas.max() + etas.min()) / 2
    rest = (etas - middle)[:, None]
    exponents = rest * np.sqrt(subgrid) * nodes - subgrid * (
        rest * etas[:, None] / 2 + middle**2 / 4
    )
    rows = np.empty((len(own_weight), size, 4 + len(nodes)))
    rows[..., 0] = etas
    rows[..., 1] = -etas * etas / 2
    rows[..., 2] = np.log(np.maximum(weights, 1e-300))
    rows[..., 3] = np.outer(own_weight, etas / 2)
    rows[..., 4:] = shares**2 * np.exp(exponents.clip(None, 5))
    return rows.reshape(len(own_weight), -1)


def _of_polynomial(
    polynomial: Polynomial, size: int, subgrid: Floats, own_weight: Floats
) -> Floats:
    count = len(polynomial.coefficients)
    mean, left = np.zeros((*own_weight.shape, size)), np.zeros((*own_weight.shape, 2 * size - 1))
    mean[..., :count] = polynomial.smoothed(1, subgrid)
    left[..., : 2 * count - 1] = polynomial.smoothed(2, subgrid)
    slope = own_weight[..., None] * mean[..., 1:] * np.arange(1, size)
    for series in mean, slope:
        terms = series.shape[-1]
        for power in range(terms):
            left[..., power : power + terms] -= series[..., power, None] * series
    return np.concatenate([mean, slope, left[..., :-2]], axis=-1)
