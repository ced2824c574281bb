"""Chooses what stands behind the cupy back end, and offers each back end as a fixture."""

import gc
import os
import signal
import sys

import pytest
from hypothesis import settings

import emulator
from cpu_fallback import library
from cpu_fallback.native_backend import NativeBackend
from gpu_rbergomi.backends import select_backend

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

GPU = pytest.StashKey[str]()
# Each variant of a kernel takes the emulator seconds to compile. These files run each kind of
# product on it, and the others' GPU tests wait for `make test-all`.
FIRST_ON_THE_EMULATOR = {
    *("test_emulator", "test_random_numbers", "test_price", "test_greeks", "test_vix"),
    *("test_prices", "test_paths", "test_calibration", "test_jacobian", "test_risk"),
    "test_plans",
}


def pytest_addoption(parser):
    parser.addoption("--card", action="store_true", help="test a real GPU, and not the emulator")
    parser.addoption("--inexact", action="store_true", help="let the emulator err as a card may")


def pytest_configure(config):
    # What a script starts in the background ignores interrupts, and so would its children.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if config.getoption("--card"):
        config.stash[GPU] = "a real GPU"
    elif why := emulator.why_unavailable():
        config.stash[GPU] = f"nothing: --card was not given, and for the emulator {why}"
    else:
        emulator.install()
        emulator.machine.inexact = config.getoption("--inexact")
        config.stash[GPU] = "the emulator"
        os.environ["CUDA_VISIBLE_DEVICES"] = ""  # for the doctests, which no fixture here reaches


@pytest.hookimpl(tryfirst=True)  # before the marks choose the tests
def pytest_collection_modifyitems(config, items):
    for item in items:
        parameters = item.callspec.params if hasattr(item, "callspec") else {}
        is_on_cupy = parameters.get("backend") == "cupy"
        if is_on_cupy or "gpu" in getattr(item, "fixturenames", ()):
            item.add_marker("gpu")
        is_long = item.path.stem not in FIRST_ON_THE_EMULATOR
        is_emulated = is_on_cupy or item.path.parent.name == "cuda"
        if is_emulated and is_long and config.stash[GPU] == "the emulator":
            item.add_marker("long_emulation")
    # Each file goes to one worker, so the longest must not be left to the end.
    items.sort(key=lambda item: item.path.parent.name not in ("project", "cuda", "estimators"))


def pytest_collection_finish():
    gc.freeze()  # or each full collection walks through all that the tests have imported


def pytest_terminal_summary(terminalreporter, config):
    is_rehearsal = config.getoption("--card") and "emulator.loader" in sys.modules
    device = "the emulator, in a card's place" if is_rehearsal else config.stash[GPU]
    terminalreporter.write_line(f"The cupy back end was tested on {device}.")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return _failed_if_skipped_in_ci((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return _failed_if_skipped_in_ci((yield))


def _failed_if_skipped_in_ci(report):
    if report.skipped and os.environ.get("CI") and "optional:" not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"In CI nothing may skip: {report.longrepr}"
    return report


@pytest.fixture(scope="session")
def gpu(pytestconfig):
    if pytestconfig.stash[GPU].startswith("nothing"):
        pytest.skip(pytestconfig.stash[GPU])
    return select_backend("cupy")


@pytest.fixture
def machine(gpu, pytestconfig):
    """The emulator's settings and counters."""
    if pytestconfig.stash[GPU] != "the emulator":
        pytest.skip("optional: this needs the emulator, and a real GPU is being tested")
    return emulator.machine


@pytest.fixture(scope="session")
def native():
    try:
        return NativeBackend()
    except library.LibraryError as error:
        pytest.skip(f"no native back end: {error}")


@pytest.fixture(scope="module")
def quick_compiler(native, tmp_path_factory):
    """A test of packaging need not wait for optimised code, which all the other tests run."""
    (compiler := tmp_path_factory.mktemp("quick") / "c++").write_text(
        '#!/bin/sh\nexec c++ "$@" -O0'
    )
    compiler.chmod(0o755)
    return {"CXX": str(compiler)}


@pytest.fixture(params=["numpy", "native", "cupy"])
def backend(request):
    if request.param == "numpy":
        return select_backend("numpy")
    return request.getfixturevalue("gpu" if request.param == "cupy" else "native")


@pytest.fixture(autouse=True)
def _auto_means_cpu(monkeypatch, pytestconfig, request):
    """A test gets the GPU only by asking for it. A real driver reads this variable once, so it
    is started first."""
    if pytestconfig.stash[GPU] == "a real GPU":
        request.getfixturevalue("gpu")
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "")
