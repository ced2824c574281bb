"""What many tests share."""

import re
import runpy
import shlex
import shutil
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks import paper
from gpu_rbergomi import estimators
from gpu_rbergomi.cli.main import main
from gpu_rbergomi.pricing.european.price import price_contracts
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.products.european import Contracts
from tests import commands

ROOT = Path(__file__).parents[1]
BUILD = runpy.run_path(str(ROOT / "cpu_fallback/native/build.py"))
MODEL, STRIKES = paper.model(-0.9), paper.LOG_STRIKES[-0.9]
PAPERS_FIVE, ESTIMATORS = list(paper.TABLE_3[-0.9]), list(estimators.ESTIMATORS)
RESULTS = [
    "price",
    "price_stderr",
    "implied_vol",
    "implied_vol_stderr",
    "implied_vol_bias",
    "status",
]

# A correct estimate is this many standard errors out about once in 16,000 tries.
SIGMAS = 4

_DECIMAL = re.compile(r"-?\d+\.(\d+)")


def smile(model=MODEL, maturity=0.25, log_strike=STRIKES, **options):
    return rb.price(model, maturity, log_strike=log_strike, **options)


def price_rows(models, row_model, maturity, log_strike, progress=None, saved=None, **options):
    """As a book is priced: each row under a model of its own, and perhaps with saved work."""
    job = open_job(progress, **options)
    contracts = Contracts.build(maturity=maturity, log_strike=log_strike)
    job.engine.saved = saved
    return price_contracts(models, np.asarray(row_model), contracts, job)


def assert_identical(one, other, where=...):
    """Bit for bit. `where` picks from `other`."""
    for name in RESULTS:
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name)[where], name)


def assert_within(found, expected, allowed):
    gap = np.abs(np.asarray(found) - expected)
    assert np.all(gap <= allowed), f"found {found}, expected {expected}, allowed {allowed}"


def allowed(found, name="price"):
    """How far a correct figure may be from the truth, by its noise and its bias."""
    return SIGMAS * getattr(found, f"{name}_stderr") + getattr(found, f"{name}_bias")


def assert_prints(printed, shown):
    """Another processor may round the other way, so a last digit may be out by one."""
    assert _DECIMAL.sub("#", printed).split() == _DECIMAL.sub("#", shown).split()
    for ours, theirs in zip(_DECIMAL.finditer(printed), _DECIMAL.finditer(shown), strict=True):
        last_digit = 10.0 ** -len(theirs[1])
        assert float(ours[0]) == pytest.approx(float(theirs[0]), abs=1.5 * last_digit), printed


def run(*command, **options):
    options = {"capture_output": True, "text": True, "check": False, "timeout": 900} | options
    return subprocess.run([str(word) for word in command], **options)


def succeed(*command, **options):
    done = run(*command, **options)
    assert done.returncode == 0, f"{command} failed:\n{done.stdout}\n{done.stderr}"
    return done


def copy_project(target):
    """As a fresh clone would have it."""
    built = "build", "dist", "*.egg-info", "*.so", "*.dll", "__pycache__", "build_failure.txt"
    return shutil.copytree(ROOT, target, ignore=shutil.ignore_patterns(".*", *built))


def rbergomi(*arguments, **options):
    is_plain = options.keys() <= {"cwd"} and sys.platform == "linux"
    start = commands.in_a_fork if is_plain else commands.in_a_new_python
    done = start(list(map(str, arguments)), **options)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def exit_code(*arguments):
    """Of the command, run in this process, where a test can watch it or get in its way."""
    with (
        mock.patch.object(sys, "argv", ["rbergomi", *map(str, arguments)]),
        warnings.catch_warnings(action="default"),
        pytest.raises(SystemExit) as ending,
    ):
        main()
    return ending.value.code


def code_blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


def shell_commands(page):
    """The arguments of each `rbergomi` command on a page of the manual."""
    lines = "".join(code_blocks(page, "sh")).splitlines()
    words = (shlex.split(line, comments=True) for line in lines if line.startswith("rbergomi "))
    return [tuple(each[1:]) for each in words]


def hold_the_grid(monkeypatch, steps):
    """Prices stay in continuous time, and take so many cells whatever their paths."""

    def open_held(*arguments, **options):
        job = open_job(*arguments, **options)
        return job._replace(accuracy=replace(job.accuracy, first_steps=steps, max_steps=steps))

    monkeypatch.setattr("gpu_rbergomi.pricing.european.price.open_job", open_held)
