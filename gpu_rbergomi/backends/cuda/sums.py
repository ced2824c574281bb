"""The host's side of summands.cu, sums.cu and totals.cu, and of the products of matrices."""

from collections.abc import Iterator

import cupy
import numpy as np

from gpu_rbergomi.backends import recording
from gpu_rbergomi.backends.cuda.launch import kernels, struct, upload
from gpu_rbergomi.backends.cuda.source import REAL, RUN, instance, sum_kernels
from gpu_rbergomi.backends.summands import BlackSummand, Summands, values_or_formula
from gpu_rbergomi.backends.sums import SCRAMBLES, CrossFit, Summary, Sums, Totals
from gpu_rbergomi.backends.workload import Poll
from gpu_rbergomi.common.arrays import Array, Floats, Integers

_SIDES = 3  # as in cross_fit.h
_MOST_SUMMANDS = 512  # that one thread adds, in a product of matrices


def add_up(summands: Summands, scenarios: Integers, log_strikes: Floats, poll: Poll) -> Sums:
    """Four launches and one upload."""
    count, grids, _, blocks, samples = summands.shape
    black, common, paired, single = layout = summands.layout
    dtype = summands.dtype
    options = len(log_strikes)
    centres = [summand.centre_variance for summand in summands.black]
    is_centred = any(isinstance(centre, cupy.ndarray) or np.any(centre) for centre in centres)
    tabulate, common_products, black_products, add_runs = kernels(
        "sums.cu", *sum_kernels(REAL[dtype], layout, grids, is_centred)
    )

    sampling = summands.sampling
    log_ratios = np.empty((count, 2))
    log_ratios[:, 0] = np.log(sampling.spread)
    log_ratios[:, 1] = sampling.rate
    if sampling.energies is not None:
        log_ratios[:, 0] -= sampling.energies
    of_summands = [
        summands.integrals,
        sampling.terminal,
        log_ratios,
        summands.common.coefficients.astype(dtype, copy=False),
    ]
    of_summands += (array for summand in summands.black for array in _arrays(summand, summands))
    of_options: list[Array] = [scenarios.astype(np.int64), log_strikes]
    of_options += (
        _centres(centre, (count, grids, blocks)) if is_centred else None for centre in centres
    )
    weights, *sent = upload(
        summands.richardson_weights.astype(dtype, copy=False), *of_summands, *of_options
    )

    arrays = _blank_table(summands, (paired + single) * common)
    table = struct(*summands.shape, weights, *arrays)
    mask = sum(flag << place for place, flag in enumerate(summands.common.exponential))
    given = struct(len(summands.integrals), mask, *sent[: len(of_summands)])
    tabulate(blocks * samples, table, given, rows=count)

    entries, scenario_entries = layout.entries
    scenario_sums = cupy.empty((count, blocks, scenario_entries, SCRAMBLES))
    warps = blocks * (scenario_entries - paired * common * (common - 1) // 2)
    common_products(warps * SCRAMBLES, table, scenario_sums, rows=count)

    runs = -(-samples // (RUN * SCRAMBLES))
    is_narrow = dtype == "float32"
    size = entries + (
        black * (paired * (1 + black) + single + 1) if is_narrow else 0
    )  # `Layout` in sums.cu
    by_run = cupy.empty((blocks, runs, options, size, SCRAMBLES), dtype)
    listed = struct(options, *sent[len(of_summands) :])
    black_products(options * SCRAMBLES, table, listed, runs, by_run, rows=blocks * runs)
    option_sums = cupy.empty((options, blocks, entries, SCRAMBLES))
    add_runs(options * entries * SCRAMBLES, options, runs, by_run, option_sums, rows=blocks)
    return Sums(option_sums, scenario_sums)


def _arrays(summand: BlackSummand, summands: Summands) -> Iterator[Array]:
    """As the structure Summands has them."""
    for given in summand.log_spot, summand.variance:
        values, formula = values_or_formula(given)
        yield values
        yield None if formula is None else formula.astype(summands.dtype, copy=False)
    yield (
        None
        if summand.correction is None
        else summand.correction.astype(summands.dtype, copy=False)
    )


def _blank_table(summands: Summands, columns: int) -> list[Array]:
    """The arrays of the structure Table that `tabulate` fills."""
    scenarios, grids, legs, blocks, samples = summands.shape
    count = scenarios * blocks * samples
    dtype = summands.dtype
    ratios = cupy.empty((count * legs, 2), dtype)
    paths = cupy.empty((count * legs * grids * len(summands.black), 8), dtype)
    narrow = cupy.empty(count * columns, dtype)
    return [ratios, paths, narrow, narrow if dtype == "float64" else cupy.empty(narrow.size)]


def _centres(variances: Array, shape: tuple[int, ...]) -> Array:
    xp = cupy.get_array_module(variances)
    return xp.broadcast_to(xp.asarray(variances, np.float64), shape)


def matmul(left: Array, right: Array) -> Array:
    """CuPy's own would need cuBLAS, which is not installed. A long sum is made in parts."""
    (kernel,) = kernels("payoffs.cu", instance("multiply_matrices", "double"))
    left = cupy.asarray(left, np.float64)
    right = right.astype(np.float64, copy=False)
    inner = left.shape[2]
    shape = (max(len(left), len(right)), left.shape[1], right.shape[2])
    parts = -(-inner // _MOST_SUMMANDS)
    out = cupy.empty((*shape, parts))
    strides = [
        s // 8 if n > 1 else 0
        for a in (left, right)
        for s, n in zip(a.strides, a.shape, strict=True)
    ]
    kernel(out.size, struct(inner, parts, *shape, *strides), left.data.ptr, right.data.ptr, out)
    return out.sum(axis=3) if parts > 1 else out[..., 0]


def add_blocks(totals: Array, rows: Integers, blocks: Array, afresh: bool) -> None:
    (kernel,) = kernels("totals.cu", instance("add_blocks", "double"))
    sizes = len(rows), blocks.shape[1], totals.shape[1]
    kernel(len(rows) * totals.shape[1], *sizes, int(afresh), *upload(rows, blocks), totals)


def summarise(totals: Totals, fit: CrossFit | None) -> Summary:
    """One upload, at most three launches, and one copy back."""
    *places, option_scenarios, trust = upload(*totals[1:], fit and fit.trust)
    counts = len(totals.options), len(totals.scenarios)
    entries = [each.shape[1] // SCRAMBLES for each in totals.sums]
    strides = entries[0] + (fit.size if fit else 0), entries[1]
    middle = counts[0] * strides[0]
    out = cupy.empty(middle + counts[1] * strides[1])
    fields = counts, entries, strides, places, totals.sums, (out[:middle], out[middle:])
    options, scenarios = (struct(*column) for column in zip(*fields, strict=True))
    names = (
        [instance(name, fit.common) for name in ("solve_scenarios", "fit_options")] if fit else []
    )
    add_scrambles, *of_fit = kernels("totals.cu", instance("add_scrambles", 2), *names)
    add_scrambles(max(counts[0] * entries[0], counts[1] * entries[1]), options, scenarios, rows=2)
    if fit:
        solve_scenarios, fit_options = of_fit
        weights = cupy.empty((counts[1], _SIDES, fit.common, SCRAMBLES))
        solve_scenarios(counts[1] * SCRAMBLES, scenarios, 0 if trust is None else trust, weights)
        fit_options(counts[0] * SCRAMBLES, options, scenarios, option_scenarios, weights)

    def fetch() -> Summary:
        home = out.get()
        rows = home[:middle].reshape(counts[0], -1), home[middle:].reshape(counts[1], -1)
        return Summary.unpack(*rows, entries[0])

    return recording.start(fetch)
