"""The host's side of totals.cu."""

import cupy

from gpu_rbergomi.backends.cuda.launch import kernels, struct, upload
from gpu_rbergomi.backends.cuda.source import instance
from gpu_rbergomi.backends.types import SCRAMBLES, CrossFit, Summary, Totals
from gpu_rbergomi.common.arrays import Array, Integers

_SIDES = 3  # as in cross_fit.h


def add_blocks(totals: Array, rows: Integers, blocks: Array, afresh: bool) -> None:
    (kernel,) = kernels("totals.cu", instance("add_blocks", "double"))
    sizes = len(rows), blocks.shape[1], totals.shape[1]
    kernel(len(rows) * totals.shape[1], *sizes, int(afresh), *upload(rows, blocks), totals)


def summarise(totals: Totals, fit: CrossFit | None) -> Summary:
    """One upload, at most three launches, and one copy back."""
    *places, option_scenarios = upload(*totals[1:])
    counts = len(totals.options), len(totals.scenarios)
    entries = [each.shape[1] // SCRAMBLES for each in totals.sums]
    strides = entries[0] + (fit.size if fit else 0), entries[1]
    middle = counts[0] * strides[0]
    out = cupy.empty(middle + counts[1] * strides[1])
    fields = counts, entries, strides, places, totals.sums, (out[:middle], out[middle:])
    options, scenarios = (struct(*own) for own in zip(*fields, strict=True))
    names = (
        [instance(name, fit.plain) for name in ("solve_scenarios", "fit_options")] if fit else []
    )
    add_scrambles, *of_fit = kernels("totals.cu", instance("add_scrambles", 2), *names)
    add_scrambles(max(counts[0] * entries[0], counts[1] * entries[1]), options, scenarios, rows=2)
    if fit:
        solve_scenarios, fit_options = of_fit
        weights = cupy.empty((counts[1], _SIDES, fit.plain, SCRAMBLES))
        solve_scenarios(counts[1] * SCRAMBLES, scenarios, weights)
        fit_options(counts[0], options, scenarios, option_scenarios, weights)
    home = out.get()
    rows = home[:middle].reshape(counts[0], -1), home[middle:].reshape(counts[1], -1)
    return Summary.unpack(*rows, entries[0])
