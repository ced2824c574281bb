"""Simulated paths as an estimator sees them: a few numbers for each, on the back end."""

from functools import cached_property

import numpy as np

from gpu_rbergomi.arrays import Array, Floats
from gpu_rbergomi.backends import Backend
from gpu_rbergomi.backends.types import ORTHOGONAL_STREAM, Poll, Simulation
from gpu_rbergomi.schemes.discretisation import Discretisation
from gpu_rbergomi.schemes.sobol import TERMINAL_SPREAD


class Sample:
    """Float64 arrays of shape (scenarios, grids, legs, blocks, samples), or broadcast to it."""

    def __init__(
        self,
        backend: Backend,
        simulation: Simulation,
        grids: Discretisation,
        samples: range,
        blocks: int,
        legs: int,
        poll: Poll,
    ) -> None:
        self._backend, self._simulation, self._samples = backend, simulation, samples
        self.xp = backend.xp
        self.rho = self._by_grid(grids.rho)
        integrals, terminal = backend.path_functionals(simulation, samples, poll)
        self._path_of = grids.path_of
        if simulation.scenarios < len(grids.path_of):
            integrals = integrals[:, self.xp.asarray(grids.path_of)]
        self._terminal = terminal.reshape(blocks, -1)
        self.integrals = integrals.reshape(*integrals.shape[:-1], blocks, -1)
        self.martingale = self.integrals[0, :, :, :legs]
        self.integrated_variance = self.integrals[1, :, :, :legs]

    @cached_property
    def likelihood(self) -> Array:
        """The true density of each sample over the one that it was drawn from."""
        if not self._simulation.sobol:
            return self.xp.ones(self._terminal.shape)
        rate = (1 - TERMINAL_SPREAD**-2) / (2 * self._simulation.steps)
        return TERMINAL_SPREAD * self.xp.exp(-rate * self._terminal * self._terminal)

    @cached_property
    def log_parallel_spot(self) -> Array:
        """ln S¹, the part of the price that W¹ drives."""
        return self.rho * (self.martingale - self.rho / 2 * self.integrated_variance)

    @cached_property
    def log_spot(self) -> Array:
        """ln S."""
        orthogonal = self.xp.sqrt(1 - self.rho * self.rho) * self._orthogonal_martingale()
        return self.rho * self.martingale + orthogonal - self.integrated_variance / 2

    def _orthogonal_martingale(self) -> Array:
        """∫√V dW², drawn from its exact law with two normals a sample rather than one a step.

        Given W¹ it is normal with variance I. The mirror path negates W² too, so the pair's
        covariance is −Σ √(V⁺ dt) √(V⁻ dt), in which the randomness cancels: it is −Σ levels².
        """
        xp, simulation = self.xp, self._simulation
        legs, blocks = self.martingale.shape[2:4]
        first, second = self._backend.normals(
            simulation.seed, ORTHOGONAL_STREAM, self._samples, 1, "float64"
        ).reshape(2, blocks, -1)
        deviation = xp.sqrt(self.integrated_variance[:, :, :1])
        if legs == 1:
            return deviation * first
        covariance = np.column_stack([(grid.levels**2).sum(axis=1) for grid in simulation.grids])
        shared = self._by_grid(covariance[self._path_of]) / deviation
        own = xp.sqrt(xp.maximum(self.integrated_variance[:, :, 1:] - shared * shared, 0.0))
        return xp.concatenate([deviation * first, -(shared * first + own * second)], axis=2)

    def _by_grid(self, values: Floats) -> Array:
        return self.xp.asarray(values)[:, :, None, None, None]
