"""The examples in the manual run, and its links lead somewhere."""

import re
import runpy
import shutil
from unittest import mock

import pytest
import typer

import gpu_rbergomi as rb
from benchmarks import figures
from gpu_rbergomi.cli.main import app
from gpu_rbergomi.estimators.table import ESTIMATORS
from tests.support import ROOT, assert_prints, code_blocks, rbergomi, shell_commands

PAGES = figures.pages()
EXAMPLE = re.compile(
    r"^```python\n(.*?)^```(?:\n\n```output\n(.*?)^```)?", re.MULTILINE | re.DOTALL
)


@pytest.fixture
def folder(native, tmp_path, monkeypatch):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if code_blocks(p, "python")], ids=lambda p: p.name
)
def test_python_examples_print_what_is_shown(folder, page, capsys):
    names = {}
    with mock.patch.dict(ESTIMATORS):  # to which an example adds
        for code, shown in EXAMPLE.findall(page.read_text("utf-8")):
            exec(code, names)
            printed = capsys.readouterr().out
            if shown:
                assert_prints(printed, shown)
    assert "rb" in names


@pytest.mark.slow
@pytest.mark.parametrize("page", [p for p in PAGES if shell_commands(p)], ids=lambda p: p.name)
def test_a_pages_commands_run_in_order(folder, page):
    for arguments in shell_commands(page):
        done = rbergomi(*arguments)
        assert done.returncode == 0, (arguments, done.stderr)


def anchors(page):
    headings = re.findall(r"^#+ (.+)$", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings():
    links = [(p, *x) for p in PAGES for x in re.findall(r"\]\(([^)#]*)#?([^)]*)", p.read_text())]
    assert len(links) > 10
    for page, file, anchor in links:
        target = page.parent / file if file else page
        assert target.exists(), (page, file)
        assert not anchor or anchor in anchors(target), (page, anchor)


def test_the_reference_has_every_public_name():
    named = set(re.findall(r"`(\w+)", (ROOT / "docs/reference.md").read_text()))
    assert set(rb.__all__) - named == {"__version__"}


@pytest.mark.parametrize("name", ["price", "risk", "calibrate", "vix", "simulate"])
def test_the_reference_has_each_commands_flags_and_no_others(name):
    lines = (ROOT / "docs/reference.md").read_text().splitlines()
    header, *rows = (line.split("|") for line in lines if line.startswith(("| flags", "| `--")))
    ticked = "".join(row[1] for row in rows if row[header.index(f" {name} ")].strip())
    parameters = typer.main.get_command(app).commands[name].params
    flags = {flag for each in parameters for flag in each.opts + each.secondary_opts}
    assert set(re.findall(r"`(-[\w-]+)`", ticked)) == {f for f in flags if f.startswith("-")}


def test_the_reference_has_the_headers_that_are_read():
    table = runpy.run_path(ROOT / "tools/list_headers.py")["table"]()
    assert table in (ROOT / "docs/reference.md").read_text("utf-8")


def test_every_status_is_explained():
    text = (ROOT / "docs/pricing.md").read_text()
    assert [status for status in rb.Status if f"| `{status}` |" not in text] == []
