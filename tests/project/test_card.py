"""The parts of tools/card.py. rehearsal.py runs the whole of it."""

import json
import re
import shutil
import sys
import time

import numpy as np
import pytest

from benchmarks import gpu_budget, gpu_trace, timing
from benchmarks.card import command, job, measured, record, stages, workout
from benchmarks.card.job import Figures
from benchmarks.card.stages import Outcome
from tests.support import ROOT, run

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the stand-ins are shell scripts")

H100 = {
    "card": {"name": "NVIDIA H100 80GB HBM3", "memory_bytes": 80 << 30},
    "driver": {"version": "580.82", "cuda": "13.0"},
    "versions": {"cupy": "14.2.0"},
    **{"is_emulated": False, "no_native": None, "cores": 16, "processor": "a processor"},
}
SMILE = "A smile to the default tolerance"


@pytest.fixture
def card(tmp_path, monkeypatch):
    """Runs the command in this process, on a made-up machine. Gives its exit code and stages."""
    monkeypatch.setattr(command.signal, "signal", lambda *_: None)

    def card(*words, machine=H100):
        monkeypatch.setattr(stages, "_examine", lambda _: machine)
        code = command.main([*map(str, words), "-o", str(tmp_path / "out")])
        return code, record.read(tmp_path / "out/card.json")["stages"]

    return card


def verdicts(stages):
    return {name: stage["verdict"] for name, stage in stages.items()}


def script(code):
    return lambda trial: Outcome.of(trial.python("-c", code))


def test_a_stage_that_fails_crashes_or_hangs_stops_no_other(card, monkeypatch, tmp_path, capsys):
    survivor = tmp_path / "survivor"
    hangs = f"import os; os.system('sleep 4; touch {survivor}')"
    made_up = {
        "check": script("raise SystemExit('a wrong answer')"),
        "job": script("import os; os.kill(os.getpid(), 9)"),
        "tests": script(hangs),
        "calls": lambda _: {}["missing"],
        "benchmarks": script("print('first'); print('all is well')"),
    }
    for name, stage in made_up.items():
        monkeypatch.setitem(stages.STAGES, name, stage)
    code, ran = card(*made_up, "--minutes", 0.04)
    assert [stage["summary"] for stage in ran.values()] == [
        "a wrong answer",
        "it exited with -9",
        "it was stopped after 0.04 minutes",
        "KeyError: 'missing'",
        "all is well",
    ]
    assert (code, list(verdicts(ran).values())) == (1, ["FAILED"] * 4 + ["ok"])
    assert re.search(r"\| benchmarks \| ok \| \d+ \| all is well \|\n$", capsys.readouterr().out)
    assert (tmp_path / "out/benchmarks.log").read_text() == "first\nall is well\n"
    time.sleep(2.5)
    assert not survivor.exists()


def test_stages_that_are_run_apart_share_a_record_only_on_one_machine(card, monkeypatch):
    for name in stages.STAGES:
        monkeypatch.setitem(stages.STAGES, name, lambda _: Outcome("ok", ""))
    card("check")
    assert list(card("calls")[1]) == ["check", "calls"]
    assert list(card("job", machine=H100 | {"cores": 2})[1]) == ["job"]
    assert list(card("tests", "--commit", "another", machine=H100 | {"cores": 2})[1]) == ["tests"]


@pytest.mark.parametrize(
    ("flags", "code", "expected"),
    [([], 1, ["FAILED", "FAILED"]), (["--allow-cpu"], 0, ["ok", "skipped"])],
)
def test_no_card_is_a_failure_unless_it_is_allowed(card, monkeypatch, flags, code, expected):
    monkeypatch.setattr(stages.Trial, "python", lambda *_: stages.Done(0, "All checks passed."))
    found, ran = card("check", "job", *flags, machine=H100 | {"card": None, "no_card": "No driver"})
    assert (found, list(verdicts(ran).values())) == (code, expected)


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["chekc"], "the stage is 'chekc', but must be one of check, job"),
        (["--chain", "none.csv"], "there is no file none.csv"),
        (["--minutes", "0"], "must be above 0"),
        (["-o", ROOT / "README.md"], "cannot write to the folder"),
    ],
)
def test_bad_arguments_are_named_before_anything_runs(words, said):
    done = run(sys.executable, ROOT / "tools/card.py", *words)
    assert (done.returncode, done.stdout, said in done.stderr) == (2, "", True)


@pytest.mark.parametrize(
    ("stage", "says", "code", "verdict"),
    [
        ("sanitizer", "ERROR SUMMARY: 0 errors", 0, "ok"),
        ("sanitizer", "ERROR SUMMARY: 2 errors", 1, "FAILED"),
        ("sanitizer", "Error: Device not supported", 1, "skipped"),
        ("profile", "gpu__time_duration.sum us 12", 0, "ok"),
        ("profile", "No kernels were profiled", 0, "FAILED"),
        ("profile", "==ERROR== ERR_NVGPUCTRPERM", 1, "skipped"),
    ],
)
def test_nvidias_tools_are_heard(card, tmp_path, monkeypatch, stage, says, code, verdict):
    """Scripts stand in for them."""
    tool = tmp_path / "tool"
    tool.write_text(f'#!/bin/sh\necho "$@" >> {tmp_path}/arguments; echo "{says}"; exit {code}\n')
    tool.chmod(0o755)
    monkeypatch.setattr(shutil, "which", lambda *_, **__: tool)
    assert verdicts(card(stage)[1]) == {stage: verdict}
    needed = "--no-pool" if stage == "sanitizer" else "--clock-control none"
    assert needed in (tmp_path / "arguments").read_text()


@pytest.mark.slow
def test_the_workout_launches_every_kernel_and_needs_no_pool(gpu, machine):
    machine.launches.clear()
    with gpu.xp.cuda.using_allocator(None):
        workout.workout(gpu, workout.SMALL)
    text = "".join(file.read_text() for file in ROOT.glob("gpu_rbergomi/kernels/*.cu"))
    defined = set(re.findall(r"__global__ void (?:__launch_bounds__.*\s+)?(\w+)\(", text))
    launched = " ".join(name for _, name, _ in machine.launches)
    assert len(defined) > 15
    assert {name for name in defined if f"rb{len(name)}{name}I" not in launched} == set()


@pytest.mark.parametrize(
    ("values", "statuses", "expected"),
    [
        ([1, np.nan, 0], ["ok"], 0),
        ([1.05, np.nan, 0], ["ok"], 0.5),
        ([1, 2, 0], ["ok"], np.inf),
        ([np.nan, np.nan, 0], ["ok"], np.inf),
        ([1, np.nan, 1e-9], ["ok"], np.inf),
        ([1, np.nan, 0], ["unresolved"], np.inf),
    ],
)
def test_the_gap_between_two_back_ends(values, statuses, expected):
    theirs = Figures([1, np.nan, 0], [0.1, np.nan, 0], ["ok"])
    assert job.gap(Figures(values, None, statuses), theirs) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
def test_the_job_fails_on_a_card_that_draws_other_numbers(native, tmp_path, monkeypatch):
    from gpu_rbergomi.pricing import job as pricing_job

    class Faulty(type(native)):
        def path_functionals(self, simulation, samples, poll):
            moved = range(samples.start + 2**20, samples.stop + 2**20)
            return super().path_functionals(simulation, moved, poll)

    def select(name, _):
        return Faulty() if name == "cupy" else native

    monkeypatch.setattr(pricing_job, "select_backend", select)
    arguments = "job", tmp_path / "job.json", ROOT / "examples/chain.csv", "--quick"
    monkeypatch.setattr(sys, "argv", list(map(str, arguments)))
    with pytest.raises(SystemExit, match=r"differ on: Calibrating `chain.csv`, `vanilla_book.csv`"):
        job.main()


@pytest.fixture
def saved(tmp_path, monkeypatch):
    """Writes a made-up record, with some changes."""
    monkeypatch.setattr(measured, "RECORDS", tmp_path / "records")

    def saved(machine=H100, check="ok", **changes):
        times = {SMILE: {"seconds": 0.002, "native_seconds": 0.005, "first_seconds": 7.04}}
        calls = {"verdict": "ok", "is_quick": False, "date": "2027-01-04"} | changes
        calls["results"] = {"chain": "examples/chain.csv", "calls": times}
        sources = {"commit": "abc1234def", "has_uncommitted_changes": False}
        file = tmp_path / "card.json"
        record.add(file, machine, sources, {"check": {"verdict": check}, "calls": calls})
        return file

    return saved


def test_a_record_takes_the_place_of_its_cards_projections(native, saved, monkeypatch, capsys):
    monkeypatch.setattr(gpu_trace, "traces", lambda *_: iter([gpu_trace.Trace(0.001, [])] * 100))
    monkeypatch.setattr(timing, "seconds", lambda *_: [0.001])
    measured.keep(saved())
    measured.keep(saved(H100 | {"card": {"name": "NVIDIA T400"}}))
    gpu_budget.show_calls(SMILE, 0)
    printed = capsys.readouterr().out
    assert re.findall(r"(\w+), projected", printed) == ["T4", "4090", "A100"]
    assert "| H100 80GB HBM3, measured | T400, measured |" in printed
    assert "| 2.5× (2 ms, first 7 s) |\n" in printed
    assert "on 2027-01-04, from commit abc1234: NVIDIA H100 80GB HBM3, driver 580.82" in printed


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"machine": H100 | {"is_emulated": True}}, "not from a real card"),
        ({"machine": H100 | {"card": None}}, "not from a real card"),
        ({"is_quick": True}, "without --quick"),
        ({"verdict": "FAILED"}, "to have passed"),
        ({"check": "FAILED"}, "its answers may be wrong"),
    ],
)
def test_the_manual_quotes_no_record_that_could_mislead(saved, changes, said):
    with pytest.raises(ValueError, match=said):
        measured.keep(saved(**changes))
    assert measured.columns() == []


@pytest.mark.parametrize("text", ["", "[]", json.dumps({"format": 2})])
def test_another_file_is_not_taken_for_a_record(tmp_path, text):
    (file := tmp_path / "card.json").write_text(text)
    done = run(sys.executable, "-m", "benchmarks.figures", "--record", file, cwd=ROOT)
    assert (done.returncode, f"{file} is not" in done.stderr) == (2, True)


def test_the_marker_chooses_every_test_of_the_cupy_back_end(request, gpu):
    assert request.node.get_closest_marker("gpu")


def test_the_marker_follows_the_back_end(request, backend):
    assert bool(request.node.get_closest_marker("gpu")) == (backend.name == "cupy")
