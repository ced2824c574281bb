"""Many scenarios are planned at once, and each must get the bits that it gets alone."""

from functools import partial

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.backends.simulation import Noise
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.job import Method, open_job
from gpu_rbergomi.schemes.discretisation import discretise
from gpu_rbergomi.schemes.drivers import Grids

ACCURACY = open_job(tol=4e-3).accuracy
KERNELS = [
    rb.PowerKernel(0.1, 0.01),
    rb.PowerKernel(-0.05, 0.03),
    rb.ExponentialKernel([1, 9], [1, 2]),
]


def curve(draw, spike=1):
    return rb.ForwardVariance([0.04, 0.04 + 1 / 365, 0.5], draw(0.03, 0.05, 3) * [1, spike, 1])


def rough(draw, spike=1):
    hursts = [*draw(0.02, 0.5, 30), 0.1, 0.1, 0.1001, 0.25, 0.5]
    levels = [curve(draw, spike) if row % 2 or spike > 1 else 0.04 for row in range(len(hursts))]
    return [
        rb.RoughBergomi(h, draw(0.5, 3), draw(-1, 0), xi)
        for h, xi in zip(hursts, levels, strict=True)
    ]


def family(draw):
    maps = [rb.Polynomial([0, 1, 0, draw(0, 1)]) for _ in range(2)]
    return [rb.VolterraModel(k, each, -0.5, curve(draw)) for k in KERNELS * 3 for each in maps]


def numbers(planned, row):
    simulation = planned.simulation.only(slice(row, row + 1))
    nearest, loadings, decays = simulation.recursion
    arrays = [*vars(simulation).values(), *(simulation.vol_map or ()), nearest]
    arrays = [each for each in arrays if getattr(each, "ndim", 0) > 1]
    own = [
        each[row]
        for each in (*planned.coupling[:3], planned.richardson_weights)
        if each is not None
    ]
    used = loadings != 0  # the others only fill a row up
    return [*arrays, *own, loadings[used], decays[used], planned.mean_integrals[:, row]]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("models", "by_cells", "has_drift"),
    [
        (rough, False, False),
        (rough, True, False),
        (rough, True, True),
        (family, False, False),
        (family, True, False),
        (partial(rough, spike=900), True, False),
    ],
)
def test_no_scenario_depends_on_its_neighbours(models, by_cells, has_drift, dtype):
    count = len(models := models(draw := np.random.default_rng(0).uniform))
    pricer = EuropeanPricer(Method("auto", by_cells, "recursive", dtype, 0))
    k = draw(-1, 1, count)
    every = Worklist.build(models, np.arange(count), draw(0.1, 2, count), k, has_drift * k)
    scenarios = pricer.following_curves(every.scenarios, ACCURACY)
    assert len(set(pricer.forms(scenarios))) == 1
    grids = Grids((256, 64, 16) if by_cells else (256,), by_cells, dtype)
    together = discretise(scenarios, Noise(0, grids.steps), grids)
    for row in range(count):
        model, own = scenarios.models[scenarios.model[row]], slice(row, row + 1)
        terms = scenarios.maturity[own], k[own], scenarios.drift_to[own]
        alone = Worklist.build([model], np.zeros(1, int), *terms).scenarios
        alone = pricer.following_curves(alone, ACCURACY)
        alone = discretise(alone, Noise(0, grids.steps), grids)
        np.testing.assert_equal(numbers(together, row), numbers(alone, 0))
