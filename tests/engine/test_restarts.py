"""A run that is killed, and run again, gives the prices of one that never stopped."""

import os
import shutil
import signal
import subprocess
import sys
import time
from dataclasses import replace

import numpy as np
import pytest

from gpu_rbergomi.engine import run as engine
from gpu_rbergomi.engine import saved_work
from gpu_rbergomi.engine.saved_work import SavedWork
from gpu_rbergomi.estimators import sample
from gpu_rbergomi.pricing import job as settings
from tests.support import (
    MODEL,
    ROOT,
    STRIKES,
    assert_identical,
    assert_within,
    price_rows,
    rbergomi,
    succeed,
)

pytestmark = pytest.mark.usefixtures("native")
MATURITY = np.array([[0.1], [0.25], [0.5], [1]])
PRICE = "price", ROOT / "examples/book.csv", "--threads", 1, "--paths", 2**22, "--steps", 312


class Killed(Exception):
    pass


def priced(store, kill_after=None, model=MODEL, log_strike=STRIKES, **options):
    """The result, and how many batches and chunks were reported on the way to it."""
    reports = []

    def progress(*report):
        reports.append(report)
        if len(reports) == kill_after:
            raise Killed

    options = {"tol": 8e-4} | options
    found = price_rows([model], [0] * 12, MATURITY, log_strike, progress, store, **options)
    return found, len(reports)


@pytest.fixture
def notes():
    return []


@pytest.fixture
def store(tmp_path, notes, monkeypatch):
    """With two shards, saved after every batch."""
    monkeypatch.setattr(saved_work, "SHARD_SCENARIOS", 2)
    monkeypatch.setattr(engine, "SECONDS_BETWEEN_SAVES", -1)
    return SavedWork(tmp_path, notes.append)


@pytest.mark.slow
def test_a_stop_after_any_batch_loses_only_that_batch(store):
    hard = {"model": replace(MODEL, hurst=0.05, eta=4.2), "log_strike": [-0.1, 0.12, 0.3]}
    expected, total = priced(None, **hard)
    assert expected.steps_by_option[:, 1].max() > 64  # so that stops fall around a refinement
    assert expected.steps > 256  # and within the run for the far wings
    for kill_after in {*range(1, 5), *np.linspace(5, total - 1, 6, dtype=int).tolist()}:
        with pytest.raises(Killed):
            priced(store, kill_after, **hard)
        found, remaining = priced(store, **hard)
        assert_identical(found, expected)
        assert remaining <= total - kill_after + 2
        store.discard()


@pytest.mark.parametrize(
    "change", [{"seed": 1}, {"tol": 9e-4}, {"log_strike": STRIKES + 1e-9}, {"dtype": "float64"}]
)
def test_other_work_is_neither_used_nor_harmed(store, notes, change):
    priced(SavedWork(store.root, notes.append))
    assert_identical(priced(store, **change)[0], priced(None, **change)[0])
    assert (notes, store.others()) == ([], True)
    assert priced(store, threads=1)[1] == 0


def test_an_upgrade_that_changes_the_sums_keeps_each_finished_price(store, notes, monkeypatch):
    """The run stops in the middle of its only chunk, where some maturities have finished."""
    monkeypatch.setattr(saved_work, "SHARD_SCENARIOS", 4)
    before, total = priced(None, tol=4e-4)
    with pytest.raises(Killed):
        priced(store, total - 2, tol=4e-4)
    monkeypatch.setattr(sample, "TERMINAL_SPREAD", 1.4001)
    monkeypatch.setattr(settings, "SOBOL_STARTS", {0: (256, 2**12)})
    found = priced(store, tol=4e-4)[0]
    kept, redone = found.price == before.price, found.steps_by_option == 256
    assert (kept != redone).all()
    assert_within(found.implied_vol, before.implied_vol, 2 * 4e-4)
    assert 0 < kept.sum() < 12
    assert f"as they were: {kept.sum()}. Unfinished ones begun again: {redone.sum()}." in notes[1]
    assert not store.others()


@pytest.mark.slow
def test_an_upgrade_that_changes_only_the_source_loses_nothing(tmp_path):
    for package in "gpu_rbergomi", "cpu_fallback":
        shutil.copytree(ROOT / package, tmp_path / "upgraded" / package)
    for module in tmp_path.glob("upgraded/**/*.py"):
        module.write_text(module.read_text("utf-8") + "# A change\n", "utf-8")
    with start(tmp_path) as process:
        wait_for(tmp_path, "out.csv.resume/v3-*/part-0.npz")
        process.kill()
    upgraded = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "upgraded")}}
    code = "import gpu_rbergomi as rb; print(rb.__file__)"
    assert "upgraded" in succeed(sys.executable, "-c", code, **upgraded).stdout
    said = rbergomi(*PRICE, "--threads", 2, "-o", "out.csv", **upgraded).stderr
    assert "Resumed from" in said
    assert "again" not in said


@pytest.mark.parametrize("damage", ["torn", "flipped", "empty", "swapped"])
def test_a_damaged_shard_is_done_again(store, notes, damage):
    expected, _ = priced(store)
    first, second = sorted(store.root.glob("v3-*/part-*.npz"))
    data = bytearray(first.read_bytes())
    data[data.index(b"price.npy") + 170] ^= 1
    contents = {"torn": first.read_bytes()[:900], "flipped": data, "empty": b""}
    first.write_bytes(contents.get(damage, second.read_bytes()))
    assert_identical(priced(store)[0], expected)
    assert notes[1:] == ["Saved pieces that were damaged, and are done again: 1."]


def start(folder):
    command = [sys.executable, "-m", "gpu_rbergomi", *map(str, PRICE), "-o", "out.csv"]
    return subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL)


def wait_for(folder, pattern):
    for _ in range(6000):
        if any(folder.glob(pattern)):
            return
        time.sleep(0.01)
    pytest.fail(f"{pattern} never appeared")


@pytest.mark.slow
def test_the_command_is_killed_at_several_moments_and_carries_on(tmp_path):
    expected = rbergomi(*PRICE, "--threads", 2).stdout
    (tmp_path / "out.csv").write_text("earlier")
    for moment in "out.csv.resume/lock", "out.csv.resume/v3-*/part-0.npz":
        with start(tmp_path) as process:
            wait_for(tmp_path, moment)
            process.kill()
        assert (tmp_path / "out.csv").read_text() == "earlier"
    (tmp_path / ".out.csv.0a1b2c3d.tmp").write_text("of a run that was killed as it wrote")
    done = rbergomi(*PRICE, "--threads", 2, "-o", "out.csv", cwd=tmp_path)
    assert "Resumed from" in done.stderr
    assert (tmp_path / "out.csv").read_text() == expected
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def test_a_second_run_on_one_output_is_turned_away(tmp_path):
    with start(tmp_path) as process:
        wait_for(tmp_path, "out.csv.resume/v3-*/part-0.npz")
        process.send_signal(signal.SIGSTOP)
        second = rbergomi(*PRICE, "-o", "out.csv", cwd=tmp_path)
        process.kill()
    assert second.returncode == 2
    assert "Another run is writing out.csv" in second.stderr
    assert list(tmp_path.glob("out.csv.resume/v3-*/part-0.npz"))


def test_a_full_disk_during_a_save_is_a_clear_error(tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    done = rbergomi(*PRICE, "--paths", 1e10, "-o", "out.csv", cwd=tmp_path, largest_file=20_000)
    assert done.returncode == 2
    assert "part-0.npz: File too large" in done.stderr
    assert (tmp_path / "out.csv").read_text() == "earlier"
