"""The CUDA source of the kernels, as NVRTC is given it."""

import re
from functools import cache
from importlib import resources

from gpu_rbergomi.backends.simulation import CELL_INTEGRALS, DRIFT_INTEGRALS, HYBRID_INTEGRALS
from gpu_rbergomi.backends.sums import SumLayout

# As on the CPU, the only fused multiply-adds are the written ones. A scenario's bits then do not
# depend on which variant of a kernel its batch called for. CuPy adds -ftz=true.
NVRTC_OPTIONS = ("--std=c++17", "--fmad=false")

REAL = {"float32": "float", "float64": "double"}

THREADS = 128  # in a thread block, as in draws.cu
RUN = 12  # samples that a thread prices, as in sums.cu

TEAMS = {HYBRID_INTEGRALS: 4, CELL_INTEGRALS: 2, DRIFT_INTEGRALS: 2}
"""Scenarios to a thread of the path kernel, where several have the same decays, by the number of
integrals that each keeps. More would not fit in its registers, or its shared memory."""

ONE_PROCESS, SAME_DECAYS, UNEVEN = range(3)
"""`Sharing` in paths.cu."""

_INCLUDE = re.compile(r'^#include "(.+)"$', re.MULTILINE)


@cache
def source(file: str) -> str:
    """A file of kernels/ with its includes written out, so that CuPy's cache sees them change."""
    folder = resources.files("gpu_rbergomi") / "kernels"
    seen = set()

    def expand(name: str) -> str:
        if name in seen:
            return ""
        seen.add(name)
        text = (folder / name).read_text("utf-8").replace("#pragma once", "")
        return _INCLUDE.sub(lambda match: expand(match[1]), text)

    return expand(file)


def instance(kernel: str, *parameters: str | int) -> str:
    """The C++ name of one instance of a template."""
    listed = (
        str(parameter).lower() if isinstance(parameter, bool) else str(parameter)
        for parameter in parameters
    )
    return f"rb::{kernel}<{', '.join(listed)}>"


@cache
def sum_kernels(real: str, layout: SumLayout, grids: int, is_centred: bool) -> tuple[str, ...]:
    """Those that turn integrals into sums, in the order that they run."""
    black, common, paired, _ = layout
    combinations = layout.paired + layout.single
    return (
        instance("tabulate", real, combinations, common, black),
        instance("common_products", real, combinations, paired, common),
        instance("black_products", real, combinations, paired, common, black, grids, is_centred),
        instance("add_runs", real, combinations, paired, common, black),
    )
