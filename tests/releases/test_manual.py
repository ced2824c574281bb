"""The examples in each release's manual, as they were written."""

import sys
from unittest import mock

import pytest

from gpu_rbergomi.estimators import ESTIMATORS
from tests.releases import RECORDED, for_each
from tests.support import code_blocks, rbergomi, shell_commands, succeed


def pages_with(examples):
    def names(release):
        return sorted(page.name for page in RECORDED[release].glob("manual/*") if examples(page))

    return for_each("page", names)


@pages_with(lambda page: code_blocks(page, "python"))
@pytest.mark.slow
def test_python_examples_run(folder, release, page):
    names = {}
    with mock.patch.dict(ESTIMATORS):  # to which an example adds
        exec("".join(code_blocks(RECORDED[release] / "manual" / page, "python")), names)
    assert "rb" in names


@pages_with(shell_commands)
@pytest.mark.slow
def test_commands_run(folder, release, page):
    for arguments in shell_commands(RECORDED[release] / "manual" / page):
        done = rbergomi(*arguments)
        assert done.returncode == 0, (arguments, done.stderr)


@pytest.mark.slow
def test_the_example_script_runs(folder, release):
    lines = succeed(sys.executable, "examples/exotics.py").stdout.splitlines()
    assert [line.partition(":")[0].strip() for line in lines] == {
        "0.1": ["European", "Asian", "down-and-out"],
        "0.2": ["Asian", "down-and-out", "autocallable", "Bermudan put", "lookback"],
        "0.3": ["Asian", "down-and-out", "autocallable", "Bermudan put", "lookback"],
    }[release]
