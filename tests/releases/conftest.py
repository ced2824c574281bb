import shutil

import pytest

from tests.releases import RECORDED, RELEASES

collect_ignore = ["recorded"]


@pytest.fixture(params=RELEASES)
def release(request):
    return request.param


@pytest.fixture
def folder(release, native, tmp_path, monkeypatch):
    """The working folder, with the examples of the release in it."""
    shutil.copytree(RECORDED[release] / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    return tmp_path
