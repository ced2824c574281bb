"""The compiled CPU back end: the GPU's kernel headers, vectorised."""

from collections.abc import Sequence

import numpy as np

from cpu_fallback import library
from cpu_fallback.inputs import (
    Array,
    BlackTerm,
    Convolution,
    Floats,
    Functionals,
    Integers,
    Poll,
    Precision,
    Simulation,
)
from cpu_fallback.numpy_backend import NumpyBackend

# A call cannot be interrupted, so each is kept to some tens of milliseconds.
_STEPS_PER_CALL = 1 << 24
_PRICES_PER_CALL = 1 << 22
_LANES = 64


class NativeBackend(NumpyBackend):
    """Implements `gpu_rbergomi.backends.Backend`. Raises `LibraryError` if it cannot run.

    The FFT convolution is the NumPy back end's, fed with compiled normals.
    """

    name: str = "native"
    default_convolution: Convolution = "recursive"

    def __init__(self, instruction_set: str | None = None, *, batch_blocks: int = 1) -> None:
        super().__init__(batch_blocks=batch_blocks)
        self.instruction_set = instruction_set or library.instruction_sets()[-1]
        self._library = library.load(self.instruction_set)

    def normals(
        self, seed: int, stream: int, samples: range, steps: int, dtype: Precision
    ) -> Array:
        out = np.empty((2, len(samples), steps), dtype)
        self._library.rb_normals(
            out.itemsize, seed, stream, samples.start, len(samples), steps, out.ctypes.data
        )
        return out

    def path_functionals(self, simulation: Simulation, samples: range, poll: Poll) -> Functionals:
        if simulation.exponentials is None:
            return super().path_functionals(simulation, samples, poll)
        decays, loadings, scales, levels = map(
            _packed, (*simulation.exponentials, simulation.scales, simulation.levels)
        )
        martingale, integrated_variance = np.zeros((2, len(scales), 2, len(samples)))
        per_call = max(_STEPS_PER_CALL // levels.size // _LANES, 1) * _LANES
        for start in range(0, len(samples), per_call):
            poll()
            part = samples[start : start + per_call]
            task = library.PathTask(
                seed=simulation.seed,
                first_sample=part.start,
                samples=len(part),
                steps=simulation.steps,
                factors=len(decays),
                scenarios=len(scales),
                first_weight=simulation.weights[0],
                residual_weight=simulation.residual_weight,
                decays=decays.ctypes.data,
                loadings=loadings.ctypes.data,
                scales=scales.ctypes.data,
                levels=levels.ctypes.data,
                stride=len(samples),
                martingale=martingale[..., start:].ctypes.data,
                integrated_variance=integrated_variance[..., start:].ctypes.data,
            )
            if self._library.rb_path_functionals(np.dtype(simulation.dtype).itemsize, task):
                raise ValueError(f"{len(decays)} factors are too many for the native kernel")
        return Functionals(martingale, integrated_variance)

    def black_sums(
        self,
        terms: Sequence[BlackTerm],
        scenarios: Integers,
        log_strikes: Floats,
        dtype: Precision,
        poll: Poll,
    ) -> Array:
        arrays = [_packed(array) for term in terms for array in term]
        pointers = np.array([array.ctypes.data for array in arrays], np.uintp)
        scenarios, log_strikes = np.ascontiguousarray(scenarios, np.int64), _packed(log_strikes)
        _, legs, blocks, samples = terms[0].log_spot.shape
        per_call = max(_PRICES_PER_CALL // (len(terms) * legs * blocks * samples), 1)
        parts = []
        for start in range(0, len(log_strikes), per_call):
            poll()
            options = min(per_call, len(log_strikes) - start)
            parts.append(np.zeros((blocks, options, len(terms) + 1, len(terms) + 1)))
            task = library.BlackTask(
                terms=len(terms),
                legs=legs,
                blocks=blocks,
                samples=samples,
                options=options,
                term=pointers.ctypes.data,
                scenarios=scenarios[start:].ctypes.data,
                log_strikes=log_strikes[start:].ctypes.data,
                sums=parts[-1].ctypes.data,
            )
            if self._library.rb_black_sums(np.dtype(dtype).itemsize, task):
                raise ValueError(f"{len(terms)} terms are too many for the native kernel")
        return np.concatenate(parts, axis=1)


def _packed(array: Array) -> Floats:
    return np.ascontiguousarray(array, np.float64)
