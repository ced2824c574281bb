"""The host's side of sums.cu."""

import math

import cupy
import numpy as np

from gpu_rbergomi.arrays import Floats, Integers
from gpu_rbergomi.backends.cuda.launch import launch, struct
from gpu_rbergomi.backends.cuda.source import REAL, instance
from gpu_rbergomi.backends.types import CUBES, SCRAMBLES, Sums, Terms, values_or_formula

_LOGNORMAL_BYTES = {"float32": 32, "float64": 64}  # of the structure in black.h


def sum_terms(terms: Terms, option_scenarios: Integers, log_strikes: Floats) -> Sums:
    scenarios, grids, legs, blocks, samples = terms.shape
    blends, black, plain = terms.blends.shape[1], len(terms.black), 2 + len(terms.plain.exponential)
    real, options, packed = REAL[terms.dtype], len(log_strikes), cupy.ascontiguousarray
    likelihood, weights = packed(terms.likelihood), cupy.asarray(terms.blends, order="C")
    integrals, sizes = packed(terms.integrals), (scenarios, grids, legs, blocks, samples, options)
    by_cells = int(len(integrals) > CUBES)
    shape = struct(*sizes, by_cells, *terms.likelihood_strides, likelihood, weights, integrals)

    columns = cupy.empty((scenarios, blends, plain, blocks * samples))
    launch(
        "sums.cu",
        instance("plain_columns", real, blends, plain),
        scenarios * blocks * samples,
        shape,
        cupy.asarray(terms.plain.coefficients, order="C"),
        sum(flag << place for place, flag in enumerate(terms.plain.exponential)),
        columns,
    )
    scenario_sums = cupy.empty((scenarios, blocks, blends, plain, plain, SCRAMBLES))
    name = instance("plain_products", blends, plain)
    launch("sums.cu", name, scenario_sums.size // plain, shape, columns, scenario_sums)

    count = math.prod(terms.shape)
    paths = cupy.empty((black, count * _LOGNORMAL_BYTES[terms.dtype]), np.uint8)
    centres = cupy.empty((black, scenarios, grids, blocks))
    for place, term in enumerate(terms.black):
        given = (
            *values_or_formula(term.log_spot),
            *values_or_formula(term.variance),
            term.correction,
        )
        arrays = [0 if each is None else packed(cupy.asarray(each)) for each in given]
        arguments = struct(*arrays[:2]), struct(*arrays[2:4]), arrays[4], paths[place]
        launch("sums.cu", instance("lognormals", real), count, shape, *arguments)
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
