"""Times every back end that works here, and prints a table and then the same as JSON."""

import argparse
import json
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import gpu_rbergomi as rb
from benchmarks import markdown, measures, paper, timing
from gpu_rbergomi.backends import BACKENDS, select_backend
from gpu_rbergomi.backends.threads import processor_name, usable_cores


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


def run_peer(python: str, bench: timing.Bench) -> dict[str, Any]:
    """The report of peer.py, with our own price for each put that it priced."""
    before = bench.time_baseline()
    done = subprocess.run(
        [python, "-I", Path(__file__).with_name("peer.py")], stdout=subprocess.PIPE
    )
    if done.returncode:
        sys.exit(
            f"The peer did not run with {python}. It needs pfhedge: see `make benchmark-peer`."
        )
    peer = json.loads(done.stdout)
    yardstick = (before + bench.time_baseline()) / 2
    peer["times_the_baseline"] = peer["paths_per_second"] * yardstick / 1e6
    for maturity, law in peer["law"].items():
        options = {"log_strike": 0, "steps": paper.STEPS, "paths": 2**18}
        ours = rb.price(paper.model(-0.9), float(maturity), **options)
        law["our_put"] = [float(ours.price), float(ours.price_stderr)]
    return peer


def show(report: dict[str, Any]) -> None:
    print(
        f"\n{report['cores']} cores. A yardstick, the baseline's time for a million paths, is "
        f"{report['yardstick_seconds']:.1f} s. Importing takes {report['import_seconds']:.2f} s.\n"
    )
    columns, peer = dict(report["results"]), report.get("peer")
    if peer:
        columns["pfhedge"] = {measures.WHOLE_PATHS: peer["times_the_baseline"]}
    rows = (
        [title, *(_rounded(found[title]) if title in found else "" for found in columns.values())]
        for title in dict.fromkeys(title for found in columns.values() for title in found)
    )
    print(markdown.table(["measure", *columns], rows))
    if peer:
        print(f"\n{peer['hardware']}. Its paths, with 95% intervals:\n")
        header = "years", "Var Y over its true value", "put at the money", "ours"
        rows = (
            [maturity, *(f"{mean:.4f} ± {1.96 * error:.4f}" for mean, error in law.values())]
            for maturity, law in peer["law"].items()
        )
        print(markdown.table(header, rows))


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.10g}"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--backend", action="append", choices=BACKENDS, help="default: all")
    parser.add_argument("--quick", action="store_true", help="a few rough measures only")
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the JSON, not print it")
    parser.add_argument("--peer", metavar="PYTHON", help="a Python that has pfhedge, to compare")
    arguments = parser.parse_args()
    if arguments.peer and not shutil.which(arguments.peer):
        parser.error(f"there is no program {arguments.peer}")
    if arguments.json and not arguments.json.parent.is_dir():
        parser.error(f"there is no folder {arguments.json.parent}")
    hardware, left_out = timeable_backends(arguments.backend or BACKENDS)
    for name, line in (hardware | left_out).items():
        print(f"{name}: {line}", flush=True)
    if not hardware:
        sys.exit("There is nothing to time.")

    bench = timing.Bench(budget=0.1 if arguments.quick else 2.0)
    report: dict[str, Any] = {
        "version": rb.__version__,
        "processor": processor_name(),
        "cores": usable_cores(),
        "hardware": hardware,
        "left_out": left_out,
        "import_seconds": timing.import_seconds(1 if arguments.quick else 5),
        "results": {name: {} for name in hardware},
    }
    if arguments.peer:
        report["peer"] = run_peer(arguments.peer, bench)
    for name, found in report["results"].items():
        for measure in measures.QUICK if arguments.quick else measures.ALL:
            print(f"Timing {name}: {measure.__name__}", file=sys.stderr, flush=True)
            found.update(measure(bench, name))
    report["yardstick_seconds"] = statistics.median(bench.baseline_times)
    show(report)
    text = json.dumps(report, indent=2, ensure_ascii=False)
    if arguments.json:
        arguments.json.write_text(text + "\n", encoding="utf-8")
    else:
        print(f"\n{text}")


if __name__ == "__main__":
    main()
