"""Checks a GPU's answers, tests it and times it. Each stage stands alone, and a failure stops no
other. It exits with 1 if any stage failed."""

import argparse
import io
import signal
import sys
import tempfile
import time
import traceback
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from benchmarks import markdown
from benchmarks.card import record
from benchmarks.card.stages import STAGES, Outcome, prepare
from benchmarks.card.trial import ROOT, OutOfTime, Trial


def parse(words: list[str] | None) -> argparse.Namespace:
    stages = "\n".join(f"  {name:<12}{stage.__doc__}" for name, stage in STAGES.items())
    parser = argparse.ArgumentParser(
        prog="python tools/card.py",
        description=__doc__,
        epilog=f"stages:\n{stages}",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    add = parser.add_argument
    add("stages", nargs="*", metavar="STAGE", help="default: all")
    add("-o", "--output", type=Path, metavar="FOLDER", help="for card.json and each stage's log")
    chain = ROOT / "examples/chain.csv"
    add("--chain", type=Path, default=chain, metavar="FILE", help="the option chain to calibrate")
    add("--quick", action="store_true", help="fewer paths, tests and timings")
    add("--minutes", type=float, default=9, help="after which a stage is stopped (default: 9)")
    add("--commit", help="for the record, if the checkout came without its history")
    add("--emulator", action="store_true", help="rehearse on the tests' emulator, with no card")
    add("--allow-cpu", action="store_true", help="with no card, skip the stages that need one")
    add("--plain", action="store_true", help="print only what the stages' programs print")
    add("--benchmarks-with", nargs=argparse.REMAINDER, help="arguments for python -m benchmarks")
    options = parser.parse_args(words)
    if unknown := [name for name in options.stages if name not in STAGES]:
        parser.error(f"the stage is {unknown[0]!r}, but must be one of {', '.join(STAGES)}")
    if not options.chain.is_file():
        parser.error(f"there is no file {options.chain}")
    if not options.minutes > 0:
        parser.error(f"--minutes is {options.minutes:g}, but must be above 0")
    if options.output:
        try:
            options.output.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=options.output).close()
        except OSError as error:
            parser.error(f"cannot write to the folder {options.output}: {error.strerror}")
    return options


def run_stage(name: str, trial: Trial) -> Outcome:
    try:
        prepare(trial)
        return STAGES[name](trial)
    except OutOfTime:
        return Outcome("FAILED", f"it was stopped after {trial.options.minutes:g} minutes")
    except Exception as error:  # whatever went wrong, the other stages may still learn something
        trial.show(traceback.format_exc())
        return Outcome("FAILED", f"{type(error).__name__}: {error}")


def main(words: list[str] | None = None) -> int:
    options = parse(words)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that a stage's programs end too
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")
    stages: dict[str, dict[str, Any]] = {}
    with tempfile.TemporaryDirectory(prefix="rbergomi-", ignore_cleanup_errors=True) as scratch:
        trial, folder = Trial(options, Path(scratch)), options.output or Path(scratch)
        for name in dict.fromkeys(options.stages or STAGES):
            if not options.plain:
                print(f"\n== {name} ==\n", flush=True)
            start = time.monotonic()
            with trial.stage(folder / f"{name}.log"):
                outcome = run_stage(name, trial)
            stages[name] = {
                **outcome._asdict(),
                "seconds": round(time.monotonic() - start),
                "date": datetime.now(UTC).date().isoformat(),
                "is_quick": options.quick,
                "results": trial.results,
            }
            sources = record.sources(options.commit)
            record.add(folder / "card.json", trial.machine, sources, stages)
    if not options.plain:
        rows = ([n, s["verdict"], s["seconds"], s["summary"]] for n, s in stages.items())
        print(f"\n{record.describe(trial.machine)}\n")
        print(markdown.table(["stage", "verdict", "seconds", "summary"], rows))
    return int(any(stage["verdict"] == "FAILED" for stage in stages.values()))
