"""The kernels as NVRTC compiles them for real cards. Nothing here runs them."""

import re
from functools import cache
from importlib.util import find_spec

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks import gpu_budget, gpu_model, sass
from gpu_rbergomi.backends.cuda.source import (
    SAME_DECAYS,
    TEAMS,
    UNEVEN,
    instance,
    source,
    sum_kernels,
)
from gpu_rbergomi.backends.simulation import MAP_SIZES, MIXTURE
from gpu_rbergomi.backends.sums import SumLayout
from gpu_rbergomi.schemes.maps import form_of, step_cost
from gpu_rbergomi.schemes.scenarios import Scenarios

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(find_spec("cupy") is None, reason="CuPy is not installed"),
]
ARCHITECTURES = pytest.mark.parametrize("architecture", sass.ARCHITECTURES)


def instances(real):
    philox, merged = instance("PhiloxSource", real), instance("MergedSource", real)
    sobol, with_residuals = (instance("SobolSource", real, flag) for flag in ("false", "true"))
    rows, direct = instance("RowStores", real), instance("DirectStores", real)
    return {
        "paths.cu": [
            instance("paths", real, philox, 3, 0, 1),
            instance("paths", real, merged, 5, 10, TEAMS[5]),
            instance("paths", real, philox, 3, 10, TEAMS[3]),
            instance("paths", real, sobol, 6, 30 if real == "double" else 18, TEAMS[6]),
            instance("paths", real, sobol, 6, 16, TEAMS[6], SAME_DECAYS),
            instance("paths", real, philox, 3, 10, TEAMS[3], SAME_DECAYS),
            instance("paths", real, sobol, 5, 20, 1, UNEVEN, MIXTURE, 1),
            instance("paths", real, with_residuals, 3, 16, 1),
            *(instance("increments", real, kind) for kind in (philox, merged, with_residuals)),
            instance("stored_normals", real, philox),
            instance("stored_normals", real, instance("SobolSource", real, "false", 24)),
            *(instance(name, real) for name in ("normals", "point_visits", "scramble_visits")),
        ],
        "tables.cu": [instance(name, real) for name in ("pack_teams", "discretise")],
        "dates.cu": [
            instance("dated_paths", real, philox, rows, False, 12, 0, 0),
            instance("dated_paths", real, philox, rows, True, 16, 2, 6),
            instance("dated_paths", real, sobol, rows, True, 16, 0, 0),
            instance("dated_paths", real, sobol, direct, True, 16, 0, 0),
            instance("dated_paths", real, sobol, direct, True, 16, 1, 2),
            instance("dated_paths", real, instance("StoredSource", real), direct, True, 16, 0, 0),
            instance("dated_paths", real, instance("StoredSource", real), rows, True, 16, 2, 6),
        ],
        "forecasts.cu": [instance("forecasts", real, factors) for factors in (16, 24)],
        "sums.cu": [
            *sum_kernels(real, SumLayout(1, 9, 1, 1), 3, False),
            *sum_kernels(real, SumLayout(2, 3, 4, 0), 3, True),
        ],
        "payoffs.cu": [
            *(instance(f"payoff_{name}", real) for name in ("controls", "programs", "products")),
            instance("evaluate_program", real),
            instance("multiply_matrices", "double"),
        ],
        "totals.cu": [
            instance("add_blocks", "double"),
            instance("add_scrambles", 2),
            *(instance(name, 9) for name in ("solve_scenarios", "fit_options")),
        ],
    }


@cache
def compiled_instances(file, real, architecture):
    return sass.compile_kernels(file, sorted(set(instances(real)[file])), architecture)


def test_no_kernel_is_left_out():
    text = "".join(map(source, instances("float")))
    defined = set(re.findall(r"__global__ void (?:__launch_bounds__.*\s+)?(\w+)\(", text))
    listed = [name for names in instances("float").values() for name in names]
    assert {re.match(r"rb::(\w+)", name)[1] for name in listed} == defined


@ARCHITECTURES
@pytest.mark.parametrize("file", list(instances("float")))
def test_every_kernel_compiles_to_a_cubin(architecture, file):
    for real in "float", "double":
        compiled = compiled_instances(file, real, architecture)
        assert compiled.cubin.startswith(b"\x7fELF")
        assert "warning" not in compiled.log
        assert all(compiled.resources(kernel)[0] > 0 for kernel in instances(real)[file])


@ARCHITECTURES
def test_the_float32_path_kernel_keeps_its_budget(architecture):
    """It was tuned with NVRTC 13.0. With 12.9 it takes one more instruction, or spills 16 bytes."""
    from cupy_backends.cuda.libs import nvrtc

    most_instructions, most_spilled = (120, 0) if nvrtc.getVersion() == (13, 0) else (126, 32)
    compiled = sass.compile_kernels("paths.cu", list(gpu_budget.KERNELS.values()), architecture)
    for kernel, listing in sass.disassemble(compiled).items():
        (registers, spilled), loop = compiled.resources(kernel), sass.step_loop(listing)
        scenarios = int(kernel.split(", ")[-2])
        assert (spilled <= most_spilled, loop.fp64) == (True, 0), kernel
        assert registers <= (64 if scenarios == 1 else 128), kernel
        assert 25 < loop.instructions / scenarios <= most_instructions, kernel


@ARCHITECTURES
def test_the_float32_path_kernels_of_the_family_have_no_spills_and_no_fp64(architecture):
    sobol, philox = "rb::SobolSource<float, false>", "rb::PhiloxSource<float>"
    kernels = [
        instance("paths", "float", sobol, 5, 20, 1, sharing, form, size)
        for sharing in (0, UNEVEN)
        for form, sizes in MAP_SIZES.items()
        for size in sizes
    ]
    kernels.append(instance("paths", "float", philox, 3, 16, 1, 0, MIXTURE, 2))
    compiled = sass.compile_kernels("paths.cu", kernels, architecture)
    for kernel, listing in sass.disassemble(compiled).items():
        assert compiled.resources(kernel)[1] == 0, kernel
        assert not [line for _, line in listing if re.search(r"\bD(FMA|ADD|MUL)", line)], kernel


@ARCHITECTURES
@pytest.mark.parametrize("file", ["dates.cu", "forecasts.cu"])
def test_the_float32_kernels_for_dates_have_no_spills_and_no_fp64_arithmetic(architecture, file):
    compiled = compiled_instances(file, "float", architecture)
    for kernel, listing in sass.disassemble(compiled).items():
        assert compiled.resources(kernel)[1] == 0, kernel
        assert not [line for _, line in listing if re.search(r"\bD(FMA|ADD|MUL)", line)], kernel


@pytest.mark.parametrize("architecture", [75, 89, 120])  # those with slow FP64
@pytest.mark.parametrize("estimator", ["auto", "mixed"])
def test_the_float32_sums_keep_their_budget(architecture, estimator):
    kernels = gpu_budget.SUMS[estimator]
    assert 2 < gpu_model.sample_cost(kernels, architecture)[1].fp64 <= 16
    assert not any(gpu_model.machine_code(each, architecture)[0][1] for each in kernels)


def test_the_cost_of_a_volatility_map_bounds_its_fp64_instructions():
    """It sets the length of a launch."""
    mixtures = (rb.MixedLognormal(np.ones(n), np.ones(n) / n) for n in MAP_SIZES[MIXTURE])
    maps, sobol = [*mixtures, rb.Polynomial(np.ones(10))], instance("SobolSource", "double", False)
    kernels = [
        instance("paths", "double", sobol, 5, 20, 1, 0, *f) for f in [(), *map(form_of, maps)]
    ]
    listings = sass.disassemble(sass.compile_kernels("paths.cu", kernels, 75)).values()
    rough, *others = (
        sass.count(each, max(sass.loops(each), key=len).__contains__).fp64 for each in listings
    )
    for volatility, count in zip(maps, others, strict=True):
        model = rb.VolterraModel(rb.PowerKernel(0.1), volatility, 0, 0.04)
        assert count / rough < step_cost(Scenarios.of(model, 1)) < 2 * count / rough


def test_fp64_would_be_seen():
    lines = ["MUFU.EX2 R0, R0", "DFMA R2, R2, R4, R6", "F2F.F64.F32 R2, R0", "BRA 0x0", "DADD R2"]
    assert sass.step_loop(list(zip(range(0, 80, 16), lines, strict=True)))[:2] == (2, 1)
