"""The host's side of draws.cu: what a thread needs to draw its own normals."""

from typing import Any

import cupy
import numpy as np

from gpu_rbergomi.backends.cuda.launch import kernels, struct
from gpu_rbergomi.backends.cuda.source import NVRTC_OPTIONS, REAL, instance, source
from gpu_rbergomi.backends.cuda.tables import Tables, sobol_tables
from gpu_rbergomi.backends.types import SCRAMBLES, Noise
from gpu_rbergomi.common.arrays import Array, Precision

# One of CuPy's own kind of kernel, which needs the CUDA headers. So it tries all that a run needs.
_philox_word = cupy.ElementwiseKernel(
    "uint32 c0, uint32 c1, uint32 c2, uint32 c3, uint64 key",
    "uint32 word",
    """const auto words = rb::philox<rb::uint32>({c0, c1, c2, c3}, key);
    word = i == 0 ? words.w0 : i == 1 ? words.w1 : i == 2 ? words.w2 : words.w3;""",
    "philox_word",
    preamble=source("philox.h"),
    options=NVRTC_OPTIONS,
)


def philox(counter: tuple[int, int, int, int], key: int) -> list[int]:
    words = _philox_word(*map(np.uint32, counter), np.uint64(key), cupy.empty(4, np.uint32))
    return [int(word) for word in words.get()]


def normals(seed: int, stream: int, samples: range, steps: int, dtype: Precision) -> Array:
    out = cupy.empty((2, len(samples), steps), dtype)
    (kernel,) = kernels("draws.cu", instance("normals", REAL[dtype]))
    kernel(
        len(samples), struct(seed, samples.start, len(samples), steps, 1, *[None] * 5), stream, out
    )
    return out


class Draws:
    """The normals of some samples on one grid.

    `source` is the C++ type that draws them. With Sobol points, Σ z goes to `terminal` if given.
    """

    def __init__(
        self,
        noise: Noise,
        dtype: Precision,
        steps: int,
        samples: range,
        tables: Tables | None,
        terminal: Array,
    ) -> None:
        self._noise, self._steps, self._samples = noise, steps, samples
        self._tables, self._terminal, real = tables, terminal, REAL[dtype]
        if sobol := noise.sobol:
            has_residuals = sobol.directions.shape[1] > noise.steps[0]
            self.source = instance("SobolSource", real, has_residuals)
        else:
            is_finest = steps == noise.steps[0]
            self.source = instance("PhiloxSource" if is_finest else "MergedSource", real)

    def argument(self, part: range) -> Any:
        """The structure Draws, for a part of the samples that begins at a whole point."""
        noise, steps, tables = self._noise, self._steps, self._tables
        common = noise.seed, self._samples[part.start], len(part), steps, noise.steps[0] // steps
        if not tables:
            return struct(*common, *[None] * 5)
        return struct(
            *common,
            tables.points.strides[0] // tables.points.strides[1],
            tables.points[part.start // SCRAMBLES :],
            tables.scrambles,
            tables.descent_ends,
            None if self._terminal is None else self._terminal[part.start :],
        )


def draws_by_grid(
    noise: Noise, dtype: Precision, samples: range, terminal: Array = None
) -> list[Draws]:
    tables = sobol_tables(noise, dtype, samples) if noise.sobol else [None] * len(noise.steps)
    return [
        Draws(noise, dtype, steps, samples, own, None if place else terminal)
        for place, (steps, own) in enumerate(zip(noise.steps, tables, strict=True))
    ]
