"""The studies run and say what they should. No speed is asserted."""

import json
import re
import sys
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest

import gpu_rbergomi as rb
from benchmarks import figures, gpu_model, gpu_trace, paper, timing
from benchmarks.reproduce.paths import driving_noise, mirror_variance
from tests.support import ROOT, run, succeed

pytestmark = pytest.mark.usefixtures("native")


@pytest.mark.slow
def test_one_command_reproduces_the_paper(tmp_path):
    command = "-W", "error", "-m", "benchmarks.reproduce", "--quick", "-o", tmp_path
    printed = succeed(sys.executable, *command, cwd=ROOT, encoding="utf-8").stdout
    report = (tmp_path / "README.md").read_text("utf-8")
    assert report.strip() == printed.strip()
    pictures = re.findall(r"^!\[.*\]\((.*)\)$", report, re.MULTILINE)
    assert sorted(pictures) == sorted(path.name for path in tmp_path.glob("*.png"))
    assert len(pictures) == 9
    assert "nan" not in re.findall(r"[a-z]+", report)

    table_2 = re.findall(
        r"\| (\S+) ± (\S+) \| (\S+) ± (\S+) \| \S+ ± \S+ \|$", report, re.MULTILINE
    )
    theirs, their_error, ours, our_error = np.array(table_2, float).T
    np.testing.assert_allclose(theirs, 100 * np.ravel([*paper.PRINTED_VOLS.values()]))
    assert (np.abs(ours - theirs) < their_error + our_error).all()


def test_the_noise_and_the_mirror_image_are_read_back_from_a_path(native):
    model = paper.model(rho=1)
    paths = rb.simulate(model, 2, paths=3, steps=8, dtype="float64", backend=native)
    normals = native.normals(0, 0, range(3), 8, "float64")[0]
    np.testing.assert_allclose(driving_noise(paths), normals * np.sqrt(2 / 8), atol=1e-12)
    median = model.xi * np.exp(-(model.eta**2) / 2 * paths.time[:-1] ** (2 * model.hurst))
    both = mirror_variance(paths, model.eta) * paths.variance[:, :-1]
    np.testing.assert_allclose(both / median**2, 1)


def test_things_to_compare_are_timed_in_turn_after_a_warm_up(monkeypatch):
    clock, order = [0.0], []

    def work(name, *durations):
        clock[0] += durations[min(order.count(name), len(durations) - 1)]
        order.append(name)

    monkeypatch.setattr(timing, "time", SimpleNamespace(perf_counter=lambda: clock[0]))
    found = timing.seconds(14, partial(work, "a", 100, 1, 7, 1), partial(work, "b", 100, 2))
    assert (found, "".join(order)) == ([1, 2], "abababab")


@pytest.mark.slow
def test_the_comparison_with_a_release_gives_the_quality_of_both():
    """This version stands in for the release."""
    command = sys.executable, "-m", "benchmarks.release", "--only", "tol=1e-3", "--seconds", 0
    assert succeed(*command, sys.executable, ROOT, cwd=ROOT).stdout.endswith("| 50 ok | 50 ok |\n")


@pytest.mark.slow
def test_a_call_on_a_card_is_projected_and_labelled(machine):
    command = "-m", "benchmarks.gpu_budget", "--only", "on 16,384 paths", "--seconds", 0
    printed = succeed(sys.executable, *command, cwd=ROOT).stdout
    assert "| T4, projected |" in printed
    assert "| A smile on 16,384 paths | 10 | 4 |" in printed


def test_a_projection_overlaps_the_host_with_the_card(monkeypatch):
    monkeypatch.setattr(gpu_model, "seconds", lambda launch, card: launch)
    events = [(1, "launch", 5), (1, "mark", "a"), (2, "launch", 1), (2, "mark", "b")]
    events += [(3, "wait", "a"), (8, "wait", "b")]  # the first for 3 seconds, the second for none
    assert gpu_trace.Trace(10, [gpu_trace.Event(*each) for each in events]).on(None) == (13, 6)


@pytest.mark.slow
def test_the_peer_has_a_column_and_its_law_is_checked(tmp_path):
    """pfhedge is not installed here, so a script stands in for the Python that has it."""
    law = {"1.0": {"variance": [1.0, 0.01], "put": [0.07, 0.001]}}
    said = json.dumps({"hardware": "A stand-in", "paths_per_second": 1e5, "law": law})
    (python := tmp_path / "python").write_text(f"#!/bin/sh\necho '{said}'\n")
    python.chmod(0o755)
    command = sys.executable, "-m", "benchmarks", "--quick", "--backend", "native", "--peer"
    done = succeed(*command, python, cwd=ROOT, encoding="utf-8")
    assert "| measure | native | pfhedge |" in done.stdout
    assert re.search(r"\| 1.0 \| 1.0000 ± 0.0196 \| 0.0700 ± 0.0020 \| 0.07[89]", done.stdout)
    assert "there is no program" in run(*command, tmp_path / "none", cwd=ROOT).stderr


def test_a_figure_replaces_what_stood_in_its_places_and_nothing_else():
    page = "a\n<!-- figures: x {} -->\nold\n<!-- end -->\n<!-- figures: y -->\nkept\n<!-- end -->"
    text = "head\nrule\none\ntwo\n\nFrom."
    for rows, kept in ("", "one\ntwo"), (1, "one"):
        wanted = page.replace("old", f"\nhead\nrule\n{kept}\n\nFrom.\n").format(rows)
        assert figures.filled(page.format(rows), "x", text) == wanted


def test_each_figure_stands_once_in_the_manual_and_the_readme_repeats_its_rows():
    readme, *pages = (page.read_text("utf-8") for page in figures.pages())
    places = list(figures.PLACE.finditer("".join(pages)))
    assert sorted(place[2] for place in places) == sorted(figures.TIMED | figures.COUNTED)
    by_name = {place[2]: place[0] for place in places}
    for name, command in (figures.TIMED | figures.COUNTED).items():
        assert f"From `python -m benchmarks.{command}`" in by_name[name]
    (headline,) = figures.PLACE.finditer(readme)
    assert set(headline[0].splitlines()[1:]) <= set(by_name[headline[2]].splitlines())
