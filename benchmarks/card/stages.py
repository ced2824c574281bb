"""The stages. Each runs other programs, so that a fault on the card cannot bring this one down."""

import json
import os
import shutil
import sys
from collections.abc import Callable
from functools import wraps
from importlib.util import find_spec
from pathlib import Path
from typing import Literal, NamedTuple

from benchmarks.card.trial import ROOT, Done, Trial

_BUILD = """\
import pathlib, runpy, sys
runpy.run_path(sys.argv[1])["build_for_this_machine"](pathlib.Path(sys.argv[2]))
"""
_WORKOUT = sys.executable, "-P", "-m", "benchmarks.card.workout"
_GIBIBYTES_A_TEST_WORKER = 2
_METRICS = (
    "gpu__time_duration.sum",
    "sm__throughput.avg.pct_of_peak_sustained_elapsed",
    "dram__throughput.avg.pct_of_peak_sustained_elapsed",
    "sm__warps_active.avg.pct_of_peak_sustained_active",
    "l1tex__t_sectors_pipe_lsu_mem_global_op_st.sum",
)
# What NVIDIA's tools say on a machine that does not let them work, as many sandboxes do not.
_REFUSALS = "Device not supported", "ERR_NVGPUCTRPERM", "Failed to initialize the profiler"


class Outcome(NamedTuple):
    verdict: Literal["ok", "FAILED", "skipped"]
    summary: str

    @classmethod
    def of(cls, done: Done, summary: str = "") -> "Outcome":
        """With the last line that the program printed, unless it ended well and has a summary."""
        if done.code:
            return cls("FAILED", done.last_line or f"it exited with {done.code}")
        return cls("ok", summary or done.last_line)


Stage = Callable[[Trial], Outcome]


def prepare(trial: Trial) -> None:
    """Finds out what the machine has, and compiles the native back end if that is missing."""
    if trial.machine:
        return
    machine = _examine(trial)
    if machine["no_native"] and (script := ROOT / "cpu_fallback/native/build.py").exists():
        trial.show("Compiling the native back end.\n")
        home = ROOT if os.access(ROOT / "cpu_fallback", os.W_OK) else trial.scratch
        trial.python("-c", _BUILD, script, home / "cpu_fallback")
        machine = _examine(trial)
    trial.machine = machine


def _examine(trial: Trial) -> dict[str, object]:
    file = trial.scratch / "machine.json"
    done = trial.python("-m", "benchmarks.card.machine", file, is_quiet=True)
    if done.code:
        trial.show(done.printed)
        raise RuntimeError(f"the machine could not be examined: {done.last_line}")
    return dict(json.loads(file.read_text("utf-8")))


def _without_a_card(trial: Trial) -> Outcome:
    trial.show(f"{trial.machine['no_card']}\n")
    if trial.options.allow_cpu:
        return Outcome("skipped", "there is no card that works")
    return Outcome("FAILED", trial.machine["no_card"])


def needs_a_card(stage: Stage) -> Stage:
    @wraps(stage)
    def guarded(trial: Trial) -> Outcome:
        return stage(trial) if trial.machine["card"] else _without_a_card(trial)

    return guarded


def check(trial: Trial) -> Outcome:
    """rbergomi check: known answers on every back end"""
    done = trial.python("-m", "gpu_rbergomi", "check")
    if done.code or trial.machine["card"] or trial.options.allow_cpu:
        return Outcome.of(done)
    return _without_a_card(trial)


@needs_a_card
def job(trial: Trial) -> Outcome:
    """calibrate the chain and price the example books, on the card and on the CPU"""
    quick = ["--quick"] if trial.options.quick else []
    return Outcome.of(trial.module("job", trial.options.chain, *quick))


@needs_a_card
def tests(trial: Trial) -> Outcome:
    """the tests that are marked gpu, spread over the cores"""
    if not (ROOT / "tests").is_dir():
        return Outcome("skipped", "this copy has no tests")
    if missing := [name for name in ("pytest", "xdist", "hypothesis") if not find_spec(name)]:
        return Outcome("FAILED", f"{missing[0]} is not installed. It is in the extra `card`.")
    room = trial.machine["card"]["memory_bytes"] // (_GIBIBYTES_A_TEST_WORKER << 30)
    workers = min(trial.machine["cores"], max(room, 2))
    done = trial.python(
        *("-m", "pytest", "--card", "-m", "gpu and not slow" if trial.options.quick else "gpu"),
        *("--numprocesses", workers, "--dist", "worksteal", "-p", "no:cacheprovider"),
        *("-q", "-rfE", "--tb=short", "--durations=5"),
        folder=ROOT,
        OPENBLAS_NUM_THREADS="1",
        PYTEST_DISABLE_PLUGIN_AUTOLOAD="1",  # a borrowed machine has plugins of its own
        PYTEST_PLUGINS="xdist.plugin",
    )
    return Outcome.of(done)


@needs_a_card
def calls(trial: Trial) -> Outcome:
    """each call that the manual projects, timed beside native, and its first call"""
    quick = ["--quick"] if trial.options.quick or trial.options.emulator else []
    chains = os.environ.get("RBERGOMI_MARKET_DATA") or str(trial.options.chain.resolve().parent)
    return Outcome.of(trial.module("timings", *quick, RBERGOMI_MARKET_DATA=chains))


def benchmarks(trial: Trial) -> Outcome:
    """python -m benchmarks, on the card and on native"""
    arguments = trial.options.benchmarks_with
    if arguments is None:
        arguments = ["--backend=native", *(["--backend=cupy"] if trial.machine["card"] else [])]
    done = trial.python("-m", "benchmarks", *arguments, *["--quick"] * trial.options.quick)
    if not done.code and (start := done.printed.rfind("\n{\n")) >= 0:
        trial.results = json.JSONDecoder().raw_decode(done.printed, start + 1)[0]
    return Outcome.of(done, f"timed {' and '.join(trial.results.get('results', ['them']))}")


@needs_a_card
def sanitizer(trial: Trial) -> Outcome:
    """compute-sanitizer on every kernel, with CuPy's pool off"""
    if not (program := _nvidias("compute-sanitizer", trial)):
        return Outcome("skipped", "there is no compute-sanitizer, or no real card for it")
    failed = []
    for tool in "memcheck", "racecheck", "synccheck":
        # CuPy finds out some things by calls that fail, so those are no fault.
        flags = "--tool", tool, "--error-exitcode", 1, "--report-api-errors", "no"
        done = trial.run(program, *flags, *_WORKOUT, "--no-pool")
        if refusal := _refusal(done):
            return refusal
        failed += [f"{tool}: {done.last_line}"] if done.code else []
    if failed:
        return Outcome("FAILED", "; ".join(failed))
    return Outcome("ok", "memcheck, racecheck and synccheck found nothing")


@needs_a_card
def profile(trial: Trial) -> Outcome:
    """Nsight Compute: each kernel's time, and how much of the card it uses"""
    if not (program := _nvidias("ncu", trial)):
        return Outcome("skipped", "there is no Nsight Compute, or no real card for it")
    done = trial.run(
        *(program, "--clock-control", "none"),  # the card's settings are not ours to change
        *("--kernel-name-base", "demangled", "--kernel-name", "regex:rb::"),
        *("--metrics", ",".join(_METRICS), "--print-summary", "per-kernel"),
        *(*_WORKOUT, "--large"),
    )
    if refusal := _refusal(done):
        return refusal
    if not done.code and _METRICS[0] not in done.printed:
        return Outcome("FAILED", f"no kernel was profiled: {done.last_line}")
    return Outcome.of(done, "each kernel's figures are in profile.log")


def _nvidias(name: str, trial: Trial) -> str | None:
    """One of the CUDA toolkit's programs, which are often not on the path."""
    toolkit = Path(os.environ.get("CUDA_HOME") or os.environ.get("CUDA_PATH") or "/usr/local/cuda")
    if trial.machine["is_emulated"]:
        return None
    return shutil.which(name) or shutil.which(name, path=toolkit / "bin")


def _refusal(done: Done) -> Outcome | None:
    for words in _REFUSALS:
        if words in done.printed:
            return Outcome("skipped", f'this machine does not allow it: "{words}"')
    return None


STAGES: dict[str, Stage] = {
    stage.__name__: stage for stage in (check, job, tests, calls, benchmarks, sanitizer, profile)
}
