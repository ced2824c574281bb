"""The wheels of `make wheels`, and installs that must fetch their own compiler.

`make test-wheels` runs this file. Its name keeps it out of `make test`, as it needs Linux x86-64,
Wine and micromamba.
"""

import io
import os
import re
import shutil
import subprocess
import sys
import time
import zipfile

import pandas as pd
import pytest

import gpu_rbergomi as rb
from tests.support import BUILD, ROOT, copy_project, run, succeed
from tests.wheels.wine import Wine

BOOK, RBERGOMI = ROOT / "examples/book.csv", ("-m", "gpu_rbergomi")
LONG = *RBERGOMI, "price", BOOK, "--paths", 2**22, "--steps", 312, "--threads", 1, "-o", "out.csv"
EVERY_BUILD = """
from cpu_fallback import library, native_backend
from gpu_rbergomi.pricing.selfcheck import examine
for name in library.instruction_sets():
    print(name, [each for each in examine(native_backend.NativeBackend(name)) if not each.passed])
"""


@pytest.fixture(scope="module")
def dist(tmp_path_factory):
    source = copy_project(tmp_path_factory.mktemp("wheels") / "source")
    succeed(sys.executable, "tools/build_wheels.py", "dist", cwd=source)
    return source / "dist"


def wheel(dist, platform):
    (found,) = dist.glob(f"*-py3-none-{platform}.whl")
    return found


@pytest.fixture(scope="module")
def linux(dist, tmp_path_factory):
    """The Python of a new environment that has the Linux wheel, and no compiler on its path."""
    folder = tmp_path_factory.mktemp("linux")
    succeed(sys.executable, "-m", "venv", folder)
    python, alone = folder / "bin/python", os.environ | {"PATH": str(folder / "bin")}
    succeed(python, "-m", "pip", "install", wheel(dist, "manylinux_2_17_x86_64"), env=alone)
    return python


@pytest.fixture(scope="module")
def windows(dist, tmp_path_factory):
    wine = Wine(tmp_path_factory.mktemp("wine"))
    wine.install(wheel(dist, "win_amd64"))
    yield wine
    wine.close()


def assert_every_build_passes(printed, native):
    """Up to the fastest, which the processor must be seen to have."""
    names = list(BUILD["INSTRUCTION_SETS"])
    expected = names[: names.index(native.instruction_set) + 1]
    assert printed.splitlines() == [f"{name} []" for name in expected]


def vols(text):
    return pd.read_csv(io.StringIO(text), dtype=str).implied_vol.map(float)


@pytest.mark.parametrize(
    ("platform", "kind", "needs"),
    [
        ("manylinux_2_17_x86_64", "elf64-x86-64", r"lib(c|m|pthread)\.so\.\d"),
        ("manylinux_2_17_aarch64", "elf64-littleaarch64", r"lib(c|m|pthread)\.so\.\d"),
        ("macosx_11_0_arm64", "mach-o arm64", r"/usr/lib/libSystem\.B\.dylib"),
        ("macosx_11_0_x86_64", "mach-o 64-bit x86-64", r"/usr/lib/libSystem\.B\.dylib"),
        ("win_amd64", "coff-x86-64", r"KERNEL32\.dll|api-ms-win-crt-heap-l1-1-0\.dll"),
    ],
)
def test_a_wheel_has_its_platforms_libraries_which_need_only_the_system(
    dist, tmp_path, platform, kind, needs
):
    with zipfile.ZipFile(wheel(dist, platform)) as archive:
        archive.extractall(tmp_path)
    libraries = [*tmp_path.glob("cpu_fallback/*.so"), *tmp_path.glob("cpu_fallback/*.dll")]
    assert len(libraries) == (1 if platform.endswith(("arm64", "aarch64")) else 3)
    for library in libraries:
        listing = succeed("llvm-objdump", "--private-headers", library).stdout
        assert f"file format {kind}" in listing
        needed = re.findall(r"(?:NEEDED|DLL Name:|LC_LOAD_DYLIB\n.*\n +name) +(\S+)", listing)
        assert needed
        assert [name for name in needed if not re.fullmatch(needs, name)] == []
        assert max(map(int, re.findall(r"GLIBC_2\.(\d+)", listing)), default=0) <= 17
        assert b"rb_sums" in library.read_bytes()


def test_the_linux_wheel_passes_the_check_and_gives_this_builds_bits(linux, native, tmp_path):
    assert_every_build_passes(succeed(linux, "-I", "-c", EVERY_BUILD, cwd=tmp_path).stdout, native)
    found = vols(succeed(linux, "-I", *RBERGOMI, "price", BOOK, cwd=tmp_path).stdout)
    assert found.tolist() == rb.price_book(BOOK).implied_vol.tolist()


@pytest.mark.parametrize("has_pip", [True, False])
def test_an_install_with_no_compiler_fetches_one(dist, linux, tmp_path, has_pip):
    """An environment that uv makes has no pip."""
    succeed(sys.executable, "-m", "venv", *["--without-pip"] * (not has_pip), tmp_path)
    python, (sdist,) = tmp_path / "bin/python", dist.glob("*.tar.gz")
    pip = sys.executable, "-m", "pip", "--python", python, "install", "--no-deps", "--no-cache-dir"
    alone = {name: value for name, value in os.environ.items() if name not in ("CC", "CXX")}
    succeed(*pip, sdist, env=alone | {"PATH": str(tmp_path / "bin")})
    (own,), (others,) = (each.glob("lib/*/site-packages") for each in (tmp_path, linux.parents[1]))
    assert len(list(own.glob("cpu_fallback/_*.so"))) == 3
    assert not list(own.glob("ziglang*"))
    (own / "borrowed.pth").write_text(str(others))
    succeed(python, "-I", *RBERGOMI, "check", "--backend", "native", cwd=tmp_path)


def test_on_windows_every_build_gives_the_known_answers(windows, native, tmp_path):
    assert_every_build_passes(windows.python("-c", EVERY_BUILD, cwd=tmp_path).stdout, native)


def test_on_windows_threads_change_nothing_and_the_vols_are_linuxs(windows, tmp_path):
    price = *RBERGOMI, "price", BOOK, "--paths", 8192, "--threads"
    one, many = (windows.python(*price, count, cwd=tmp_path) for count in (1, 4))
    assert "on the native back end" in one.stderr
    assert one.stdout == many.stdout
    assert (vols(one.stdout) - rb.price_book(BOOK, paths=8192).implied_vol).abs().max() < 2e-5


def test_on_windows_a_chain_becomes_a_books_risk_in_a_folder_of_any_name(windows, tmp_path):
    folder = shutil.copytree(ROOT / "examples", tmp_path / "données 期权")
    fit = "calibrate", "chain.csv", "-o", "model.json", "--save-market", "market.json"
    risk = "risk", "positions.csv", "--model", "model.json", "--market", "market.json"
    for arguments in fit, (*risk, "-o", "risk.xlsx"), (*risk, "-o", "risk.xlsx"), ("price", "-h"):
        done = windows.python(*RBERGOMI, *arguments, cwd=folder, LC_ALL="C.UTF-8")
        assert done.returncode == 0, done.stderr
    assert pd.read_excel(folder / "risk.xlsx").measure[0] == "value"


def test_on_windows_a_run_is_guarded_killed_and_carried_on_and_leaves_no_trace(windows, tmp_path):
    quiet = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.DEVNULL)
    first = windows.command(*LONG)
    with subprocess.Popen(first, cwd=tmp_path, env=windows.environment, **quiet) as process:
        while not any(tmp_path.glob("out.csv.resume/v3-*/part-0.npz")):
            assert process.poll() is None
            time.sleep(0.02)
        run("kill", "-STOP", process.pid)
        second = windows.python(*LONG, cwd=tmp_path)
        process.kill()
    assert "Another run is writing out.csv" in second.stderr
    assert "Resumed from" in windows.python(*LONG, "--threads", 2, cwd=tmp_path).stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def test_on_windows_an_output_that_a_spreadsheet_has_open_is_refused_at_once(windows, tmp_path):
    (tmp_path / "out.csv").write_text("earlier")
    code = f"""
import _winapi as api, subprocess, sys
api.CreateFile("out.csv", api.GENERIC_READ, 1, 0, api.OPEN_EXISTING, 0, 0)  # others may only read
sys.exit(subprocess.run([sys.executable, *{list(map(str, LONG))}]).returncode)
"""
    done = windows.python("-c", code, cwd=tmp_path)
    assert (done.returncode, (tmp_path / "out.csv").read_text()) == (2, "earlier")
    assert "If another program has it open" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]


def test_on_windows_an_install_from_source_starts_zig_and_then_prices(dist, windows, tmp_path):
    """Wine 8 lacks calls on files that Zig needs, so there this ends on NumPy, and must say why."""
    windows.pip("download", "--dest", tmp_path / "index", "setuptools>=77", BUILD["ZIG"])
    windows.pip("install", "--upgrade", "--target", windows.packages, "pip")
    shutil.copy(next(dist.glob("*.tar.gz")), tmp_path / "source.tar.gz")
    offline = {"PIP_NO_INDEX": "1", "PIP_FIND_LINKS": f"Z:{tmp_path / 'index'}"}
    install = "-m", "pip", "install", "--no-deps", "--target", "built", "source.tar.gz"
    done = windows.python(*install, cwd=tmp_path, **offline)
    assert done.returncode == 0, done.stderr
    done = windows.python(*RBERGOMI, "price", BOOK, "--paths", 8192, cwd=tmp_path / "built")
    assert len(vols(done.stdout)) == 22
    is_built = len(list(tmp_path.glob("built/cpu_fallback/_*.dll"))) == 3
    assert ("on the native back end" if is_built else "zig.exe failed") in done.stderr
