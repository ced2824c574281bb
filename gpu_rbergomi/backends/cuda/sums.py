"""The host's side of sums.cu."""

import cupy
import numpy as np

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.backends.cuda.launch import launch, struct
from gpu_rbergomi.backends.cuda.source import REAL, instance
from gpu_rbergomi.backends.types import SCRAMBLES, Sums, Terms

_LOGNORMAL_BYTES = {"float32": 24, "float64": 32}  # of the structure in black.h


def sum_terms(terms: Terms, option_scenarios: Integers, log_strikes: Floats) -> Sums:
    scenarios, grids, legs, blocks, samples = terms.black[0].log_spot.shape
    blends, black, plain = terms.blends.shape[1], len(terms.black), 2 + len(terms.plain.exponential)
    real, options, packed = REAL[terms.dtype], len(log_strikes), cupy.ascontiguousarray
    likelihood, weights = packed(terms.likelihood), cupy.asarray(terms.blends, order="C")
    shape = struct(scenarios, grids, legs, blocks, samples, options, likelihood, weights)

    columns = cupy.empty((scenarios, blends, plain, blocks * samples))
    launch(
        "sums.cu",
        instance("plain_columns", real, blends, plain),
        scenarios * blocks * samples,
        shape,
        packed(terms.integrals),
        cupy.asarray(terms.plain.coefficients, order="C"),
        sum(flag << place for place, flag in enumerate(terms.plain.exponential)),
        columns,
    )
    scenario_sums = cupy.empty((scenarios, blocks, blends, plain, plain, SCRAMBLES))
    name = instance("plain_products", blends, plain)
    launch("sums.cu", name, scenario_sums.size // plain, shape, columns, scenario_sums)

    count = terms.black[0].log_spot.size
    paths = cupy.empty((black, count * _LOGNORMAL_BYTES[terms.dtype]), np.uint8)
    centres = cupy.empty((black, scenarios, grids, blocks))
    for place, term in enumerate(terms.black):
        arrays = packed(term.log_spot), packed(term.variance), paths[place]
        launch("sums.cu", instance("lognormals", real), count, count, *arrays)
        centres[place] = term.centre_variance
    option_sums = cupy.empty((options, blocks, blends, black, plain + black, SCRAMBLES))
    launch(
        "sums.cu",
        instance("black_products", real, blends, plain, black, grids),
        options * blocks * SCRAMBLES,
        shape,
        cupy.asarray(option_scenarios, np.int64, order="C"),
        cupy.asarray(log_strikes, np.float64, order="C"),
        paths,
        centres,
        columns,
        option_sums,
    )
    return Sums(option_sums, scenario_sums)
