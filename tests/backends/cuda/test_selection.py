"""When the GPU is taken, and what is said when it cannot be."""

import os
import sys
from pathlib import Path

import pytest

import gpu_rbergomi as rb
from gpu_rbergomi.backends.cuda import probe
from gpu_rbergomi.backends.cuda.failures import explain
from tests.support import ROOT, rbergomi, run, smile

SMALL = {"steps": 4, "paths": 64}


def emulated(code, setup="", **options):
    """Runs `code` in a new process that has the emulator, after `setup` has broken something."""
    start = "import os; del os.environ['CUDA_VISIBLE_DEVICES']\nimport emulator\n"
    return run(
        sys.executable, "-c", f"{start}emulator.install()\n{setup}\n{code}", cwd=ROOT, **options
    )


def command(*arguments):
    return as_program("gpu_rbergomi.cli.main", arguments)


def as_program(module, arguments):
    return f"import sys; sys.argv[1:] = {list(arguments)}\nfrom {module} import main; main()"


def test_auto_takes_a_gpu_that_works(gpu, monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    assert smile(**SMALL).backend == "cupy"


def test_auto_respects_hidden_devices(native):
    assert smile(**SMALL).backend == "native"


def test_without_cupy_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setattr(probe, "find_spec", lambda name: None)
    with pytest.raises(rb.BackendError, match=r"CuPy is not installed.*cuda13"):
        smile(backend="cupy", **SMALL)


def test_without_a_driver_cupy_is_refused_and_auto_is_quiet(machine, native, monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    refused = rbergomi("price", ROOT / "examples/book.csv", "--backend", "cupy")
    assert (refused.returncode, refused.stdout) == (2, "")
    assert "no NVIDIA driver" in refused.stderr
    assert "warning" not in rbergomi("price", ROOT / "examples/book.csv").stderr
    assert rbergomi("check", "--backend", "cupy").returncode == 1


def test_a_cuda_image_that_finds_no_card_says_so(machine, native, monkeypatch):
    monkeypatch.delenv("CUDA_VISIBLE_DEVICES")
    image = {"env": os.environ | {"NVIDIA_REQUIRE_CUDA": "cuda>=13.0"}, "cwd": ROOT}
    done = run(sys.executable, "-m", "gpu_rbergomi", "price", "examples/book.csv", **image)
    assert (done.returncode, "Running on the CPU" in done.stderr) == (0, True)
    assert "--gpus all" in done.stderr


def test_two_builds_of_cupy_are_named(tmp_path, monkeypatch):
    """As on Colab, which has one of its own."""
    for name in "cupy_cuda12x", "cupy_cuda13x":
        (folder := tmp_path / f"{name}-14.2.0.dist-info").mkdir()
        (folder / "METADATA").write_text(f"Name: {name}\nVersion: 14.2.0\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "cupy-cuda12x and cupy-cuda13x are both" in explain(ImportError("libnvrtc.so.13"))


BREAKAGES = {
    "driver is too old": """
from emulator import api
def too_old(): raise api.CudaError(35, "")
api.provides("", "cudaGetDeviceCount")(too_old)
""",
    "shows no device": """
from emulator import api
def none(): raise api.CudaError(100, "")
api.provides("", "cudaGetDeviceCount")(none)
""",
    "cannot write its kernel cache": """
import sys, cupy
from cupy.cuda import compiler
os.environ["CUPY_CACHE_DIR"] = "/proc/no-such-folder"
compiler._kernel_cache_backend._cache_dir = "/proc/no-such-folder"
""",
    "has loaded NVRTC 99, which another package such as PyTorch": """
import cupy
from cupy.cuda import compiler
def fail(*_, **__): raise RuntimeError("Failed to find CUDA headers")
cupy.cuda.nvrtc.getVersion = lambda: (99, 0)
compiler._compile_module_with_cache = fail
""",
    "no free memory": "emulator.machine.memory = 0",
}


@pytest.mark.parametrize("cause", BREAKAGES)
def test_auto_falls_back_and_says_why_but_cupy_does_not(machine, native, cause):
    code = """
import gpu_rbergomi as rb
model = rb.RoughBergomi(0.1, 1, -0.5, 0.04)
print(rb.price(model, 1, log_strike=0, paths=64).backend)
rb.price(model, 1, log_strike=0, paths=64, backend="cupy")
"""
    done = emulated(code, BREAKAGES[cause])
    warning, _, error = done.stderr.partition("Traceback")
    assert done.stdout == "native\n"
    assert "FallbackWarning: Running on the CPU" in warning
    assert cause in warning
    assert "BackendError" in error.splitlines()[-1]
    assert cause in error.splitlines()[-1]


@pytest.mark.parametrize("cause", BREAKAGES)
@pytest.mark.slow
def test_check_fails_if_there_is_a_gpu_that_does_not_work(machine, cause):
    quick = "from gpu_rbergomi.cli import check; check.examine = lambda backend: []\n"
    done = emulated(quick + command("check"), BREAKAGES[cause])
    is_absent = cause == "shows no device"
    assert cause in done.stdout
    assert ("All checks passed" in done.stdout, done.returncode) == (is_absent, int(not is_absent))


POOL = """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from tests.support import smile
def on_a_pool(workers, **options):
    with ProcessPoolExecutor(workers, multiprocessing.get_context("fork")) as pool:
        print(smile(paths=64, executor=pool, **options).backend)
"""


def test_a_pool_forked_after_a_cuda_call_does_not_fall_back_in_silence(machine, native):
    code = """
import warnings
smile(paths=64)
with warnings.catch_warnings(record=True, action="always") as caught:
    on_a_pool(2)
print(*(warning.message for warning in caught))
on_a_pool(2, backend="cupy")
"""
    done = emulated(POOL + code)
    assert done.stdout.startswith("native\n")
    assert "forked after a CUDA call" in done.stdout
    assert "BackendError" in done.stderr.splitlines()[-1]
    assert "forked after a CUDA call" in done.stderr.splitlines()[-1]


def test_a_worker_for_each_core_does_not_pile_onto_a_card(machine, native):
    done = emulated(POOL + "on_a_pool(2); on_a_pool(3, backend='cupy'); on_a_pool(3)")
    assert done.stdout.split() == ["cupy", "cupy", "native"], done.stderr
    assert done.stderr.count("3 processes would share a GPU") == 1


def test_a_first_smile_compiles_few_modules(machine):
    code = """
from tests.support import smile
smile(backend="cupy", paths=2**14)
print(emulator.machine.calls["cuModuleLoadData"])
"""
    assert emulated(code).stdout == "7\n"


def test_a_missing_nvrtc_is_named(machine, native, tmp_path):
    """The same environment, less the folder of NVIDIA's libraries."""
    import cupy

    packages = Path(cupy.__file__).parents[1]
    for entry in packages.iterdir():
        if not entry.name.startswith("nvidia"):
            (tmp_path / entry.name).symlink_to(entry)
    code = f"""
import site, sys
sys.path.append({str(tmp_path)!r})
site.getsitepackages = lambda *_: []
import emulator
emulator.install()
{command("check", "--backend", "cupy")}
"""
    done = run(sys.executable, "-S", "-c", code, cwd=ROOT, env={"PATH": "/usr/bin:/bin"})
    assert "NVRTC or the CUDA headers are missing" in done.stdout, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("devices", "message"),
    [
        ([0, 999], "devices has 999, but this machine's are 0 to"),
        ([0, 0], "none twice"),
        ([], "at least one"),
        ([-1], "a device is -1"),
        ("both", "devices is 'both', but must be one of all"),
    ],
)
def test_bad_devices(gpu, devices, message):
    with pytest.raises(rb.InputError, match=message):
        smile(devices=devices, **SMALL)


def test_the_command_prices_on_two_devices(machine):
    arguments = "price", "examples/book.csv", "--devices", "0,1", "--paths", "4096", "--steps", "4"
    done = emulated(command(*arguments))
    assert done.returncode == 0, done.stderr
    assert "on the cupy back end" in done.stderr


@pytest.mark.slow
def test_check_reports_each_device_and_fails_on_a_faulty_one(machine):
    faulty_second_device = """
from emulator import api
signature, healthy = api.FUNCTIONS["cufftExecC2R"]
def faulty(handle, source, target):
    healthy(handle, source, target)
    if emulator.machine.device == 1:
        api.write(target + 40, "f", 500.0)
api.provides(signature, "cufftExecC2R")(faulty)
"""
    done = emulated(command("check", "--backend", "cupy"), faulty_second_device)
    _, first, second = done.stdout.split("cupy: emulator (CPU stand-in, not a GPU)")
    assert done.returncode == 1
    assert "FAIL" not in first
    assert "FAIL  agrees with NumPy, fft, float32" in second
    assert "1 FAILED" in second


def test_the_benchmarks_refuse_to_time_the_emulator(machine):
    done = emulated(as_program("benchmarks.__main__", ["--backend", "cupy"]))
    assert done.returncode == 1
    assert "emulator, whose timings mean nothing" in done.stdout
