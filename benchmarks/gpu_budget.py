"""What the float32 kernels cost in machine code, and projections of whole calls on real cards.

It needs no GPU, and times none. It runs from a checkout, with the extras `dev` and `emulator`.
"""

import argparse
import sys
from functools import partial

import numpy as np

from benchmarks import calls, gpu_model, gpu_trace, markdown, sass, timing
from benchmarks.card import measured
from benchmarks.card.calls import whole_calls
from benchmarks.gpu_model import CARDS
from benchmarks.markdown import rough
from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.backends.cuda.source import ONE_PROCESS, SAME_DECAYS, TEAMS, instance, sum_kernels
from gpu_rbergomi.backends.sums import SumLayout
from gpu_rbergomi.schemes.weights import fit_exponentials

HYBRID, CELLS, AIMED = TEAMS  # how many integrals each keeps
PHILOX, SOBOL = "PhiloxSource<float>", "SobolSource<float, false>"


def path_kernel(source: str, kind: int, steps: int, sharing: int | None = None) -> str:
    factors = len(fit_exponentials(steps, kind != HYBRID, "float32")[0])
    team = TEAMS[kind] if sharing is not None else 1
    return instance(
        "paths", "float", f"rb::{source}", kind, factors + factors % 2, team, sharing or 0
    )


KERNELS = {
    "the paper's five, 312 steps": path_kernel(PHILOX, HYBRID, 312),
    "auto, 312 steps": path_kernel("SobolSource<float, true>", HYBRID, 312),
    "auto, 64 cells": path_kernel(SOBOL, CELLS, 64),
    "auto, 4,096 cells": path_kernel(SOBOL, CELLS, 4096),
    "auto, 65,536 cells": path_kernel(SOBOL, CELLS, 65536),
    "auto, 4,096 cells, aimed at a wing": path_kernel(SOBOL, AIMED, 4096),
    f"the paper's five, {TEAMS[HYBRID]} maturities": path_kernel(PHILOX, HYBRID, 312, ONE_PROCESS),
    f"auto, 4,096 cells, {TEAMS[CELLS]} maturities": path_kernel(SOBOL, CELLS, 4096, ONE_PROCESS),
    f"auto, 64 cells, {TEAMS[CELLS]} models": path_kernel(SOBOL, CELLS, 64, SAME_DECAYS),
}


SUMS = {
    "auto": sum_kernels("float", SumLayout(1, 9, 1, 1), 3, False),
    "auto, with steps": sum_kernels("float", SumLayout(1, 9, 1, 0), 1, False),
    "mixed": sum_kernels("float", SumLayout(2, 3, 4, 0), 3, True),
    "mixed, with steps": sum_kernels("float", SumLayout(2, 3, 2, 0), 1, True),
}


def _spans(rows: list[tuple[float, ...]]) -> list[str]:
    columns = zip(*rows, strict=True)
    return [" to ".join(f"{round(x, 1):g}" for x in sorted({min(c), max(c)})) for c in columns]


def show_paths() -> None:
    titles = ["registers", "bytes spilled", "instructions a step of a pair", "of them FP64"]
    print(markdown.head(["path kernel", *titles]))
    for title, kernel in KERNELS.items():
        codes = (gpu_model.machine_code(kernel, each) for each in sass.ARCHITECTURES)
        rows = [(*resources, *sass.step_loop(listing)[:2]) for resources, listing in codes]
        print(markdown.row([title, *_spans(rows)]), flush=True)


def show_sums() -> None:
    """What a scenario's strikes share, and what each of them takes."""
    titles = [f"{whose}, {what}" for whose in ("smile", "option") for what in ("all", "FP64")]
    titles = ["sums, instructions a sample", "registers", "bytes spilled", *titles]
    print("\n" + markdown.head(titles))
    for title, kernels in SUMS.items():
        rows = []
        for architecture in sass.ARCHITECTURES:
            resources = [gpu_model.machine_code(each, architecture)[0] for each in kernels]
            shared, own = gpu_model.sample_cost(kernels, architecture)
            counts = *map(round, (shared.instructions, shared.fp64, own.instructions)), own.fp64
            rows.append((*np.max(resources, axis=0), *counts))
        print(markdown.row([title, *_spans(rows)]), flush=True)


def show_calls(only: str, budget: float) -> None:
    """A card that has been measured is not projected."""
    columns, native = measured.columns(), select_backend("native")
    projected = {n: card for n, card in CARDS.items() if not any(c.replaces(n) for c in columns)}
    titles = [*(f"{n}, projected" for n in projected), *(f"{c.card}, measured" for c in columns)]
    print("\n" + markdown.head(["call", "launches", "uploads", "host, ms", *titles]))
    for title, call in whole_calls().items():
        if only in title:
            (on_cpu,) = timing.seconds(budget, partial(call, native))
            repeats = int(np.clip(budget / on_cpu, 3, 100))
            traces = _traces_by_card(call, repeats, [CARDS["H100"], *projected.values()])
            times = (traces[card].on(card) for card in projected.values())
            cells = [f"{rough(on_cpu / whole)}× ({busy / whole:.0%})" for whole, busy in times]
            cells += [column.cells.get(title, "") for column in columns]
            trace = traces[CARDS["H100"]]
            counts = trace.count("launch"), trace.count("upload")
            print(markdown.row([title, *counts, rough(1e3 * trace.host), *cells]), flush=True)
    chain = f"`{calls.SPX.name}`" if calls.SPX.exists() else "`examples/chain.csv`"
    print(f"\nProjections, but for the host's time. In them, `shifted` is fitted to {chain}.")
    for column in columns:
        print(f"\n{column.note}")


def show_kernels(only: str, card: gpu_model.Card) -> None:
    """Where the card's time goes."""
    print("\n" + markdown.head(["call", "card, ms", "projected shares of it, from 5%"]))
    for title, call in whole_calls().items():
        if only in title:
            trace = _traces_by_card(call, 1, [card])[card]
            kernels = {launch.kernel for launch in trace.launches}
            shares = sorted(((trace.share_of(name, card), name) for name in kernels), reverse=True)
            named = [
                f"{name or 'array code'} {share:.0%}" for share, name in shares if share >= 0.05
            ]
            busy = rough(1e3 * trace.on(card).device)
            print(markdown.row([title, busy, ", ".join(named)]), flush=True)


def _traces_by_card(
    call: gpu_trace.Call, repeats: int, cards: list[gpu_model.Card]
) -> dict[gpu_model.Card, gpu_trace.Trace]:
    """Cards that get the same launches share a trace, or the host's noise would tell them apart."""
    by_launches, by_card = {}, {}
    for card in dict.fromkeys(cards):
        traces = gpu_trace.traces(call, repeats, lambda: None, card)
        if (launches := (first := next(traces)).launches) not in by_launches:
            by_launches[launches] = sorted([first, *traces], key=lambda t: t.host)[
                (repeats - 1) // 2
            ]
        by_card[card] = by_launches[launches]
    return by_card


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.gpu_budget", description=__doc__)
    parser.add_argument("--only", metavar="TEXT", help="only the calls with this in their titles")
    parser.add_argument("--calls", action="store_true", help="leave out the machine code")
    parser.add_argument("--kernels", choices=CARDS, help="only each kernel's share of this card")
    parser.add_argument("--seconds", type=float, default=1, help="to time each call for")
    arguments = parser.parse_args()
    import emulator

    if why := emulator.why_unavailable():
        sys.exit(f"This needs the emulator, but {why}.")
    emulator.install()
    emulator.machine.memory = 16 << 30  # that of the smallest card
    if arguments.kernels:
        return show_kernels(arguments.only or "", CARDS[arguments.kernels])
    if arguments.only is None and not arguments.calls:
        show_paths()
        show_sums()
    show_calls(arguments.only or "", arguments.seconds)


if __name__ == "__main__":
    main()
