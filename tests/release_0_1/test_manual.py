"""The examples in the release's manual, as they were written."""

import shlex
import sys
from unittest import mock

import pytest

from gpu_rbergomi.estimators import ESTIMATORS
from tests.release_0_1 import RECORDED
from tests.support import code_blocks, rbergomi, shell_commands, succeed

PAGES = sorted(RECORDED.glob("manual/*.md"))


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(folder, page):
    names = {}
    with mock.patch.dict(ESTIMATORS):  # to which an example adds
        exec("".join(code_blocks(page, "python")), names)
    assert "rb" in names


@pytest.mark.parametrize(
    "arguments", sorted({each for page in PAGES for each in shell_commands(page)}), ids=shlex.join
)
def test_commands_run(folder, arguments):
    done = rbergomi(*arguments)
    assert done.returncode == 0, done.stderr


def test_the_example_script_runs(folder):
    lines = succeed(sys.executable, "examples/exotics.py").stdout.splitlines()
    assert [line.split()[0] for line in lines] == ["European:", "Asian:", "down-and-out:"]
