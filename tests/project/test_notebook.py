"""The notebook that users run on their GPUs, with its cells run here in order."""

import json
import os
import shutil
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support import ROOT, copy_project, run

NOTEBOOK = json.loads((ROOT / "examples/try_your_gpu.ipynb").read_text())
SETTINGS, MACHINE, *REST = (
    "".join(cell["source"]) for cell in NOTEBOOK["cells"] if cell["cell_type"] == "code"
)


@pytest.fixture
def python(tmp_path):
    """Gives the arguments that run some cells, where nvidia-smi says this or fails."""

    def python(*cells, card=""):
        (tool := tmp_path / "nvidia-smi").write_text(
            f"#!/bin/sh\necho '{card}'; exit {int(not card)}\n"
        )
        tool.chmod(0o755)
        variables = {"PATH": f"{tmp_path}:{os.environ['PATH']}", "TMPDIR": str(tmp_path)}
        options = {"cwd": tmp_path, "env": os.environ | variables | {"PIP_COMPILE": "0"}}
        return run(sys.executable, "-c", "\n".join(cells), **options)

    return python


@pytest.mark.slow
def test_it_installs_checks_times_and_reports(quick_compiler, python, tmp_path, monkeypatch):
    """pip finds the dependencies here. test_install.py fetches them afresh."""
    monkeypatch.setenv("CXX", quick_compiler["CXX"])
    borrowed = tmp_path / "borrowed"
    borrowed.mkdir()
    for entry in Path(sysconfig.get_path("purelib")).iterdir():
        if not entry.name.startswith(("gpu_rbergomi", "cpu_fallback", "cupy")):
            (borrowed / entry.name).symlink_to(entry)
    monkeypatch.setenv("PYTHONPATH", str(borrowed))
    source = copy_project(tmp_path / "gpu-rbergomi")
    archive = shutil.make_archive(tmp_path / "upload", "zip", tmp_path, source.name)
    done = python(SETTINGS, f"SOURCE, QUICK = {archive!r}, True", MACHINE, *REST)
    assert done.returncode == 0, done.stdout + done.stderr
    report = (tmp_path / "rbergomi-report.txt").read_text("utf-8")
    assert report.startswith("All went well, with no GPU.")
    assert "All checks passed" in report
    assert "| measure | native |" in report
    record = json.loads((tmp_path / "rbergomi-card/card.json").read_text("utf-8"))
    assert [stage["verdict"] for stage in record["stages"].values()] == [
        "ok",
        "skipped",
        "skipped",
        "ok",
    ]


@pytest.mark.parametrize(
    ("card", "extra"),
    [
        ("550.54.15, 7.5, Tesla T4", "[cuda12]"),
        ("580.82.07, 7.5, Tesla T4", "[cuda13]"),
        ("580.82.07, 7.0, Tesla V100-SXM2-16GB", "[cuda12]"),
    ],
)
def test_it_chooses_the_extra_for_the_driver_and_the_card(python, card, extra):
    assert python(MACHINE, "print(extra)", card=card).stdout == f"{card}\n{extra}\n"


def test_a_source_that_is_something_else_is_named(python):
    done = python(SETTINGS, MACHINE, *REST)
    assert ".. is not a copy of gpu-rbergomi" in done.stderr
