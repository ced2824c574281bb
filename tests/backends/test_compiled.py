"""What the kernels work out in place of NumPy, which is the check on them."""

import numpy as np
import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.backends.compiled import compiled_part
from gpu_rbergomi.backends.simulation import Noise
from gpu_rbergomi.common.arrays import to_host
from gpu_rbergomi.estimators import ESTIMATORS, black, controls, formulas
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.products.black import unit_price, unit_vega
from gpu_rbergomi.schemes.compiled import cell_scenarios, cell_scheme
from gpu_rbergomi.schemes.discretisation import discretise
from gpu_rbergomi.schemes.drivers import Grids
from gpu_rbergomi.schemes.extrapolation import grid_steps
from gpu_rbergomi.schemes.scenarios import Scenarios
from tests.support import MODEL, assert_identical, smile


@pytest.mark.parametrize("steps", [32, 256])
@pytest.mark.parametrize("backend", ["native", "cupy"], indirect=True)
def test_the_cell_scheme_is_numpys(backend, steps):
    rng = np.random.default_rng(0)
    jagged = [
        rb.ForwardVariance(np.sort(rng.uniform(0, 2, n)), rng.lognormal(-3, 1, n))
        for n in (1, 5, 300)
    ]
    drawn = rng.uniform([0.01, 0, -1], [0.5, 5, 1], (20, 3))
    drawn[:4] = [0.5, 2, -1], [0.1, 0, 0], [0.01, 6, -0.9], [0.2, 0.02, 1]
    models = ModelTable.of(
        [rb.RoughBergomi(*row, [0.04, *jagged][i % 4]) for i, row in enumerate(drawn)]
    )
    every, maturity = np.arange(20), np.exp(rng.uniform(-6, 2, 20))
    noise, recipes = Noise(0, grid_steps(steps)), [*ESTIMATORS["auto"].recipes, *controls.EVERY]

    scheme = cell_scheme(noise, "float64", recipes)
    found = compiled_part(backend).discretise(scheme, cell_scenarios(models, every, maturity))
    own = discretise(
        Scenarios(models, every, maturity, 0 * maturity), noise, Grids(noise.steps, True, "float64")
    )
    wanted = [
        *own.simulation.recursion[:2],
        own.simulation.scales,
        own.simulation.levels,
        formulas.filled(recipes, own),
        own.coupling.correction,
        ESTIMATORS["auto"].richardson_weights(own.richardson_weights),
    ]
    for name, ours, theirs in zip(found._fields, found, wanted, strict=True):
        np.testing.assert_allclose(to_host(ours), theirs, rtol=1e-8, atol=1e-13, err_msg=name)


def test_blacks_formula_and_its_inverse_are_numpys(native, monkeypatch):
    rng = np.random.default_rng(0)
    vol, maturity = np.exp(rng.uniform([-5, -8], [1.5, 3], (5000, 2))).T
    k = vol * np.sqrt(maturity) * np.sinh(rng.uniform(-4.3, 4.3, 5000)) * (np.arange(5000) > 9)
    k = k.clip(-50, 50)
    price, vega = black.prices_of(vol, maturity, k)
    np.testing.assert_allclose(price, unit_price(vol, maturity, k), rtol=1e-9)
    np.testing.assert_allclose(vega, unit_vega(vol, maturity, k), rtol=1e-9)
    price[:4] = 0, -1, 2, np.nan
    compiled = black.vols_of(price, maturity, k)
    alone = [black.vols_of(price[[i]], maturity[[i]], k[[i]])[0].item() for i in range(50)]
    np.testing.assert_array_equal(compiled[0][:50], alone)
    monkeypatch.setattr(black, "compiled_finish", lambda: None)
    vols, vegas, status = black.vols_of(price, maturity, k)
    np.testing.assert_allclose(compiled[0], vols, rtol=1e-9)
    np.testing.assert_allclose(compiled[1], vegas, rtol=1e-6)
    assert compiled[2].tolist() == status.tolist()


def test_a_back_end_needs_only_the_contract(native):
    """As one that was written for release 0.3 has."""
    numpy = select_backend("numpy")
    names = ["name", "xp", "default_convolution", "tile_size", "describe", "batch_size", "run"]
    names += "totals_memory", "at_home", "in_tiles", "release_memory", "philox", "normals"
    names += "path_functionals", "dated_paths", "sums", "matmul", "add_blocks", "summarise"
    bare = type(
        "Bare",
        (),
        {name: staticmethod(f) if callable(f := getattr(numpy, name)) else f for name in names},
    )()
    plan = rb.prepare(MODEL, 0.25, log_strike=0, paths=256, backend=bare)
    assert_identical(plan.price(MODEL), smile(log_strike=0, paths=256, backend="numpy"))
    model = rb.RoughBergomi(0.1, 1, -0.5, rb.ForwardVariance(np.arange(1, 11) / 40, [0.04] * 10))
    assert (plan.jacobian(model).jacobian[3:] > 0).all()
