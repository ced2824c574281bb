"""The examples in the manual run, and its links lead somewhere."""

import re
import shlex
import shutil

import pytest

from gpu_rbergomi import Status
from tests.support import ROOT, rbergomi

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def commands(page):
    lines = "".join(blocks(page, "sh")).splitlines()
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("rbergomi ")]


@pytest.fixture
def folder(native, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_examples_run(folder, page):
    names = {}
    exec("".join(blocks(page, "python")), names)
    assert "rb" in names


@pytest.mark.parametrize("arguments", [c for page in PAGES for c in commands(page)], ids=" ".join)
def test_commands_run(folder, arguments):
    done = rbergomi(*arguments)
    assert done.returncode == 0, done.stderr


def test_links_lead_to_files():
    links = [(p, link) for p in PAGES for link in re.findall(r"\]\(([^)#]+)", p.read_text())]
    assert len(links) > 10
    assert [link for page, link in links if not (page.parent / link).exists()] == []


def test_every_status_is_explained():
    text = (ROOT / "docs/pricing.md").read_text()
    assert [status for status in Status if f"| `{status}` |" not in text] == []
