"""Simulated paths as an estimator sees them: a few numbers for each, on the back end."""

from functools import cached_property

from cpu_fallback.inputs import Array, Floats, Poll, Simulation
from gpu_rbergomi.backends import Backend

_ORTHOGONAL_STREAM = 1


class Sample:
    """Float64 arrays of shape (scenarios, legs, blocks, samples), or that broadcast to it."""

    def __init__(
        self,
        backend: Backend,
        simulation: Simulation,
        rho: Floats,
        samples: range,
        blocks: int,
        legs: int,
        poll: Poll,
    ) -> None:
        self._backend, self._simulation, self._samples = backend, simulation, samples
        self.xp = backend.xp
        self.rho = self._by_scenario(rho)
        self.martingale, self.integrated_variance = (
            functional.reshape(len(rho), 2, blocks, -1)[:, :legs]
            for functional in backend.path_functionals(simulation, samples, poll)
        )

    @cached_property
    def log_parallel_spot(self) -> Array:
        """ln S¹, the part of the price that W¹ drives."""
        return self.rho * self.martingale - self.rho**2 / 2 * self.integrated_variance

    @cached_property
    def log_spot(self) -> Array:
        """ln S."""
        orthogonal = self.xp.sqrt(1 - self.rho**2) * self._orthogonal_martingale()
        return self.rho * self.martingale + orthogonal - self.integrated_variance / 2

    def _orthogonal_martingale(self) -> Array:
        """∫√V dW², drawn from its exact law with two normals a sample rather than one a step.

        Given W¹ it is normal with variance I. The mirror path negates W² too, so the pair's
        covariance is −Σ √(V⁺ dt) √(V⁻ dt), in which the randomness cancels: it is −Σ levels².
        """
        xp, simulation = self.xp, self._simulation
        _, legs, blocks, _ = self.martingale.shape
        first, second = self._backend.normals(
            simulation.seed, _ORTHOGONAL_STREAM, self._samples, 1, "float64"
        ).reshape(2, blocks, -1)
        deviation = xp.sqrt(self.integrated_variance[:, :1])
        if legs == 1:
            return deviation * first
        shared = self._by_scenario((simulation.levels**2).sum(axis=1)) / deviation
        own = xp.sqrt(xp.maximum(self.integrated_variance[:, 1:] - shared**2, 0.0))
        return xp.concatenate([deviation * first, -(shared * first + own * second)], axis=1)

    def _by_scenario(self, values: Floats) -> Array:
        return self.xp.asarray(values).reshape(-1, 1, 1, 1)
