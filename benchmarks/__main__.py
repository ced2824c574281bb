"""Times every back end that works here, and prints a table and then the same as JSON."""

import argparse
import json
import sys
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import gpu_rbergomi as rb
from benchmarks import paper, speed
from cpu_fallback.machine import processor_name, usable_cores
from gpu_rbergomi.backends import BACKENDS, select_backend

CHAIN = Path(__file__).parents[1] / "examples" / "chain.csv"


def timeable_backends(names: list[str]) -> tuple[dict[str, str], dict[str, str]]:
    """The hardware of each back end to be timed, and the reason for each that is left out."""
    hardware, left_out = {}, {}
    for name in names:
        try:
            description = select_backend(name).describe()
        except rb.BackendError as error:
            left_out[name] = str(error)
            continue
        if "not a GPU" in description:
            left_out[name] = "The device is an emulator, whose timings mean nothing."
        else:
            hardware[name] = description
    return hardware, left_out


def measure(bench: speed.Bench, backend: str, quick: bool) -> Iterator[tuple[str, float]]:
    def ratio(**options: object) -> float:
        rate = bench.paths_per_second(**{**speed.MIXED, "backend": backend, **options})
        return rate * bench.baseline_seconds_per_path

    mixed = ratio()
    yield "mixed, paths a second", mixed / bench.baseline_seconds_per_path
    yield "mixed, times the baseline", mixed
    yield "auto, times the baseline", ratio(estimator="auto")
    if quick:
        return
    if backend != "cupy":
        yield "mixed on one thread, times the baseline", ratio(threads=1)
    yield "mixed in float64, times the baseline", ratio(dtype="float64")
    for steps in 1024, 8192:
        yield f"mixed on {steps:,} steps, time against 312", mixed / ratio(steps=steps)
    yield (
        "mixed on 100 strikes, time against 3",
        mixed / ratio(log_strike=np.linspace(-0.2, 0.1, 100)),
    )
    for rho in paper.LOG_STRIKES:
        yield f"ψ² at ρ = {rho:g}, times below the baseline", bench.psi_squared_gain(backend, rho)
    smile = bench.yardsticks(lambda: paper.smile(-0.9, tol=2e-4, backend=backend))
    yield "the paper's smile to tol=2e-4, yardsticks", smile
    yield "40 × 100 surface, yardsticks", bench.yardsticks(lambda: speed.surface(backend))
    for title, work in ("three strikes", speed.smile), ("the surface", speed.surface):
        plain, with_greeks = (
            bench.yardsticks(partial(work, backend, greeks=g)) for g in (False, True)
        )
        yield f"with Greeks, time against without: {title}", with_greeks / plain
    small = partial(paper.smile, -0.9, paths=1000, steps=paper.STEPS, backend=backend)
    yield "a call on 1,000 paths, ms", 1e3 * speed.seconds(small, bench.budget)
    yield (
        "calibrating the example chain, yardsticks",
        bench.yardsticks(partial(rb.calibrate, CHAIN, backend=backend)),
    )
    if sys.platform == "linux":
        yield "peak MB at 1e5 paths", speed.peak_megabytes(backend, 1e5)
        if backend != "numpy":  # which would take ten minutes
            yield "peak MB at 1e8 paths", speed.peak_megabytes(backend, 1e8)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--backend", action="append", choices=BACKENDS, help="default: all")
    parser.add_argument("--quick", action="store_true", help="a few rough measures only")
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the JSON, not print it")
    arguments = parser.parse_args()
    hardware, left_out = timeable_backends(arguments.backend or BACKENDS)
    for name, line in (hardware | left_out).items():
        print(f"{name}: {line}", flush=True)
    if not hardware:
        sys.exit("There is nothing to time.")

    bench = speed.Bench(budget=0.1 if arguments.quick else 2.0)
    results = {name: dict(measure(bench, name, arguments.quick)) for name in hardware}
    report = {
        "version": rb.__version__,
        "processor": processor_name(),
        "cores": usable_cores(),
        "hardware": hardware,
        "left_out": left_out,
        "yardstick_seconds": bench.yardstick,
        "import_seconds": speed.import_seconds(),
        "results": results,
    }
    print(
        f"\n{report['cores']} cores. A yardstick, the baseline's time for a million paths, is",
        end="",
    )
    print(f" {bench.yardstick:.1f} s. Importing takes {report['import_seconds']:.2f} s.\n")
    print(f"| measure | {' | '.join(results)} |\n|---|{'---|' * len(results)}")
    for title in dict.fromkeys(title for found in results.values() for title in found):
        cells = [f"{found[title]:.3g}" if title in found else "" for found in results.values()]
        print(f"| {title} | {' | '.join(cells)} |")
    text = json.dumps(report, indent=2, ensure_ascii=False)
    if arguments.json:
        arguments.json.write_text(text + "\n", encoding="utf-8")
    else:
        print(f"\n{text}")


if __name__ == "__main__":
    main()
