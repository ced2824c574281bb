import shutil

import pytest

from tests.release_0_1 import RECORDED

collect_ignore = ["recorded"]


@pytest.fixture
def folder(native, tmp_path, monkeypatch):
    """The working folder, with the examples of the release in it."""
    shutil.copytree(RECORDED / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path
