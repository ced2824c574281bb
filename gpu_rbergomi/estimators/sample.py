"""Simulated paths as an estimator sees them: a few numbers for each, on the back end."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from gpu_rbergomi.backends import Kernels
from gpu_rbergomi.backends.compiled import Recipe
from gpu_rbergomi.backends.simulation import ORTHOGONAL_STREAM, Integral, MappedIntegral, Simulation
from gpu_rbergomi.backends.summands import Formula, Sampling
from gpu_rbergomi.backends.workload import Poll
from gpu_rbergomi.common.arrays import Array, Floats, Integers
from gpu_rbergomi.estimators import formulas
from gpu_rbergomi.schemes.discretisation import Coupling
from gpu_rbergomi.schemes.sobol import TERMINAL_SPREAD


def sampling_of(simulation: Simulation, terminal: Array) -> Sampling:
    noise = simulation.noise
    if not noise.sobol:
        return Sampling(terminal)
    rate = (1 - TERMINAL_SPREAD**-2) / (2 * noise.steps[0])
    energies = None
    drifts = simulation.drifts
    if drifts is not None:
        energies = np.square(drifts[:, : noise.steps[0]]).sum(axis=1) / 2
    return Sampling(terminal, TERMINAL_SPREAD, rate, energies)


class Sample:
    """Float64 arrays of shape (scenarios, grids, legs, blocks, samples), or broadcast to it."""

    def __init__(
        self,
        backend: Kernels,
        simulation: Simulation,
        coupling: Coupling,
        path_of: Integers | None,
        samples: range,
        blocks: int,
        legs: int,
        poll: Poll,
    ) -> None:
        """`path_of` has each scenario's row in the simulation, if some share their paths."""
        self.coupling, self.correction = coupling, coupling.correction
        self._simulate(backend, simulation, path_of, samples, blocks, legs, poll)
        self.martingale, self.shown_variance = map(
            self._integral, (Integral.MARTINGALE, Integral.VARIANCE)
        )
        """The second is the part of the integrated variance that M carries."""
        self.integrated_variance = self.shown_variance
        if self.coupling.has_vol_map:
            self.integrated_variance = self.shown_variance + self._integral(MappedIntegral.SUBGRID)

    def _simulate(
        self,
        backend: Kernels,
        simulation: Simulation,
        path_of: Integers | None,
        samples: range,
        blocks: int,
        legs: int,
        poll: Poll,
    ) -> None:
        self._backend, self._simulation, self._samples = backend, simulation, samples
        self.xp, self._legs = backend.xp, legs
        integrals, terminal = backend.path_functionals(simulation, samples, poll)
        self._path_of = slice(None) if path_of is None else path_of
        if path_of is not None:
            integrals = integrals.take(self.xp.asarray(path_of), axis=1)
        self._terminal = terminal.reshape(blocks, -1)
        self.integrals = integrals.reshape(*integrals.shape[:-1], blocks, -1)

    def formula(self, recipe: Recipe) -> Formula:
        """Of a recipe that needs no mean."""
        return Formula(formulas.of_coupling(recipe, self.coupling))

    @cached_property
    def rho(self) -> Array:
        return self._by_grid(self.coupling.rho)

    @cached_property
    def sampling(self) -> Sampling:
        sampling = sampling_of(self._simulation, self._terminal)
        if sampling.energies is None:
            return sampling
        return sampling._replace(energies=sampling.energies[self._path_of])

    @cached_property
    def likelihood(self) -> Array:
        return self.sampling.ratios(self.integrals, self._legs, self.xp)

    @cached_property
    def log_parallel_spot(self) -> Array:
        """ln S¹, the part of the price that W¹ drives."""
        log_spot = self.rho * (self.martingale - self.rho / 2 * self.shown_variance)
        if self.coupling.own_slope is None:
            return log_spot
        c = formulas.log_martingale(self.coupling.rho, self.coupling)
        cubes = self._integral(Integral.CUBES)
        typical_vol = self.xp.abs(cubes) / self.xp.maximum(self.shown_variance, 1e-300)
        on_cubes, saturation = (
            self._by_grid(c[..., i]) for i in (formulas.ON_CUBES, formulas.SATURATION)
        )
        return log_spot + on_cubes * cubes / (1 + saturation * typical_vol)

    @cached_property
    def log_spot(self) -> Array:
        """ln S."""
        return self.log_parallel_spot + self._orthogonal_move - self.variance_left / 2

    @cached_property
    def variance_left(self) -> Array:
        """That of ln S, given W¹."""
        left = (1 - self.rho * self.rho) * self.shown_variance
        return left + self._integral(MappedIntegral.SUBGRID) if self.coupling.has_vol_map else left

    def subgrid_move(self) -> Array:
        """What to add to ln S for a payoff to have, to first order, the correction that the cell
        scheme makes to a Black price. It is Cornish and Fisher's expansion."""
        correction = self.coupling.correction
        if correction is None:
            return 0.0
        on_cubes, on_leverage, skew = map(self._by_grid, np.moveaxis(correction, -1, 0))
        cubes, leverage = map(self._integral, (Integral.CUBES, Integral.LEVERAGE))
        precision = 1 / self.xp.maximum(self.variance_left, 1e-100)
        score = self._orthogonal_move * precision
        move = (on_cubes * cubes + on_leverage * leverage) * (score - 1)
        move += skew * cubes * (score * score - precision - score)
        return self.xp.clip(move / 2, -1, 1)

    @cached_property
    def _orthogonal_move(self) -> Array:
        if not self.coupling.has_vol_map:
            return self.xp.sqrt(1 - self.rho * self.rho) * self._orthogonal_martingale()
        # A pair's true covariance is not known here. Any other leaves each path's law as it is.
        normal = self._normals()[0]
        return self.xp.sqrt(self.variance_left) * self.xp.stack([normal, -normal][: self._legs])

    def _normals(self) -> Array:
        """Two for each sample."""
        drawn = self._backend.normals(
            self._simulation.noise.seed, ORTHOGONAL_STREAM, self._samples, 1, "float64"
        )
        return drawn.reshape(2, *self._terminal.shape)

    def _integral(self, row: int) -> Array:
        return self.integrals[row, :, :, : self._legs]

    def _orthogonal_martingale(self) -> Array:
        """∫√V dW², drawn from its exact law with two normals a sample rather than one a step.

        Given W¹ it is normal with variance I. The mirror path negates W² too, so the pair's
        covariance is −Σ √(V⁺ dt) √(V⁻ dt), in which the randomness cancels: it is −Σ levels².
        """
        xp, simulation = self.xp, self._simulation
        first, second = self._normals()
        deviation = xp.sqrt(xp.maximum(self.integrated_variance[:, :, :1], 1e-100))
        if self._legs == 1:
            return deviation * first
        squares = simulation.levels**2
        covariance = np.column_stack([squares[:, grid].sum(axis=1) for grid in simulation.grids])
        # The bound is reached only where the vol has underflowed.
        most = xp.sqrt(self.integrated_variance[:, :, 1:])
        shared = xp.minimum(self._by_grid(covariance[self._path_of]) / deviation, most)
        left = xp.sqrt(xp.maximum(self.integrated_variance[:, :, 1:] - shared * shared, 0.0))
        return xp.concatenate([deviation * first, -(shared * first + left * second)], axis=2)

    def _by_grid(self, values: Floats) -> Array:
        return self.xp.asarray(values)[:, :, None, None, None]


class CompiledSample(Sample):
    """Antithetic pairs whose scenarios the back end has discretised itself. It has only `formula`,
    for the recipes that were filled, `correction`, `integrals` and `sampling`."""

    def __init__(
        self,
        backend: Kernels,
        simulation: Simulation,
        filled: Mapping[Recipe, Array],
        correction: Array,
        path_of: Integers | None,
        samples: range,
        blocks: int,
        poll: Poll,
    ) -> None:
        self._filled, self.correction = filled, correction
        self._simulate(backend, simulation, path_of, samples, blocks, 2, poll)

    def formula(self, recipe: Recipe) -> Formula:
        return Formula(self._filled[recipe])
