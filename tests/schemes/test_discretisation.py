"""Many scenarios are planned at once, and each must get the bits that it gets alone."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.schemes.base import Scenario
from gpu_rbergomi.schemes.cells import CELLS
from gpu_rbergomi.schemes.discretisation import discretise
from gpu_rbergomi.schemes.hybrid import HYBRID

CURVE = rb.ForwardVariance([0.1, 1], [0.03, 0.05])


def numbers(planned, row):
    process = next(each for each in planned.processes if row in each.scenarios)
    arrays = [*planned.coupling, *(array for grid in planned.grids for array in grid)]
    own = [array[row] for array in arrays if isinstance(array, np.ndarray)]
    return [process.weights, *process.exponentials, planned.mean_integrals()[:, row], *own]


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(("scheme", "is_aimed"), [(HYBRID, False), (CELLS, False), (CELLS, True)])
def test_no_scenario_depends_on_its_neighbours(scheme, is_aimed, dtype):
    draw = np.random.default_rng(0).uniform
    hursts = sorted([*draw(0.02, 0.5, 30), 0.1, 0.1, 0.1001, 0.25, 0.5])
    models = [
        rb.RoughBergomi(hurst, draw(0.5, 3), draw(-1, 0), CURVE if row % 2 else 0.04)
        for row, hurst in enumerate(hursts)
    ]
    scenarios = [Scenario(model, draw(0.1, 2), is_aimed * draw(-1, 1)) for model in models]
    together = discretise(scenarios, scheme, 256, "recursive", dtype)
    for row, scenario in enumerate(scenarios):
        alone = discretise([scenario], scheme, 256, "recursive", dtype)
        np.testing.assert_equal(numbers(together, row), numbers(alone, 0))
