"""What the float32 path kernel costs in machine code, and the speed that this cannot exceed.

It needs no GPU, and times nothing.
"""

from benchmarks import markdown, sass
from gpu_rbergomi.backends.cuda.source import TEAMS, instance
from gpu_rbergomi.schemes.exponentials import fit_exponentials

# The architecture, multiprocessors and boost clock, as NVIDIA publishes them. A multiprocessor
# issues at most 128 instructions a clock, counted by thread, and 16 special functions.
CARDS = {"T4": (75, 40, 1.59e9), "A100": (80, 108, 1.41e9), "H100 SXM": (90, 132, 1.98e9)}


HYBRID, CELLS, AIMED = TEAMS  # how many integrals each keeps
PHILOX, SOBOL = "PhiloxSource<float>", "SobolSource<float, false>"


def path_kernel(source: str, kind: int, steps: int, in_teams: bool = False) -> str:
    factors = len(fit_exponentials(0.07, steps, "float32", kind != HYBRID).decays)
    team = TEAMS[kind] if in_teams else 1
    return instance("paths", "float", f"rb::{source}", kind, factors + factors % 2, team)


KERNELS = {
    "the paper's five, 312 steps": path_kernel(PHILOX, HYBRID, 312),
    "auto, 312 steps": path_kernel("SobolSource<float, true>", HYBRID, 312),
    "auto, 64 cells": path_kernel(SOBOL, CELLS, 64),
    "auto, 4,096 cells": path_kernel(SOBOL, CELLS, 4096),
    "auto, 65,536 cells": path_kernel(SOBOL, CELLS, 65536),
    "auto, 4,096 cells, aimed at a wing": path_kernel(SOBOL, AIMED, 4096),
    f"the paper's five, {TEAMS[HYBRID]} maturities": path_kernel(PHILOX, HYBRID, 312, True),
    f"auto, 4,096 cells, {TEAMS[CELLS]} maturities": path_kernel(SOBOL, CELLS, 4096, True),
}


def main() -> None:
    titles = ["registers", "bytes spilled", "instructions a step of a pair", "of them FP64"]
    print(markdown.head(["kernel", *titles]))
    found = {}
    for architecture in sass.ARCHITECTURES:
        compiled = sass.compile_kernels("paths.cu", list(KERNELS.values()), architecture)
        for kernel, listing in sass.disassemble(compiled).items():
            found[kernel, architecture] = (*compiled.resources(kernel), *sass.step_loop(listing))
    for title, kernel in KERNELS.items():
        columns = zip(*(found[kernel, each] for each in sass.ARCHITECTURES), strict=True)
        spans = [" to ".join(f"{x:g}" for x in sorted({min(c), max(c)})) for c in columns]
        print(markdown.row([title, *spans[:4]]))

    print("\nProjection, not a measurement: the ceiling on paths a second at 312 steps.\n")
    titles = list(KERNELS)[:2]
    print(markdown.head(["card", *titles]))
    for card, (architecture, processors, clock) in CARDS.items():
        ceilings = []
        for title in titles:
            *_, instructions, _, special = found[KERNELS[title], architecture]
            clocks = max(instructions / 128, special / 16)
            ceilings.append(f"{2 * processors * clock / clocks / 312:.1e}")
        print(markdown.row([card, *ceilings]))


if __name__ == "__main__":
    main()
