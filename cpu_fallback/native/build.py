"""Compiles the native back end: one plain shared library for each instruction set.

The libraries use neither Python's API nor the C++ library. So they suit every Python version, and
Zig's Clang can build them for any system. setup.py runs this file, which imports nothing of ours.
"""

import os
import platform
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path

_NATIVE = Path(__file__).absolute().parent
_ROOT, _SOURCES = _NATIVE.parents[1], runpy.run_path(str(_NATIVE.parent / "sources.py"))

ZIG = "ziglang==0.17.*"

# None of these changes a result. Without errno and traps a square root or a choice can be
# vectorised, and without contraction the only fused multiply-adds are the written ones.
FLAGS = [
    "-std=c++17",
    "-O3",
    "-g0",
    "-fvisibility=hidden",
    "-fno-exceptions",
    "-fno-rtti",
    "-fno-math-errno",
    "-fno-trapping-math",
    "-ffp-contract=off",
    "-pthread",
]

# rb_processor_level in library.cpp asks the processor for the same features.
_AVX2 = ["-mavx2", "-mfma"]
_AVX512 = ["-mavx512f", "-mavx512dq", "-mavx512vl", "-mavx512bw", "-mprefer-vector-width=512"]
INSTRUCTION_SETS = {"portable": [], "avx2": _AVX2, "avx512": _AVX2 + _AVX512}

# system.h says why. The libraries named here are parts of Windows 10 and later.
_ON_WINDOWS = ["-ffreestanding", "-fbuiltin", "-nostdlib", "-rtlib=compiler-rt"]
_ON_WINDOWS += "-lkernel32", "-lapi-ms-win-crt-heap-l1-1-0"

WHEELS = {
    "manylinux_2_17_x86_64": "x86_64-linux-gnu.2.17",
    "manylinux_2_17_aarch64": "aarch64-linux-gnu.2.17",
    "macosx_11_0_arm64": "aarch64-macos.11.0",
    "macosx_11_0_x86_64": "x86_64-macos.11.0",
    "win_amd64": "x86_64-windows-gnu",
}
"""The platforms of `make wheels`, each with its *target*, which is Zig's name for it."""

Command = Sequence[str | Path]


class BuildError(Exception):
    """The message is one line, fit to show a user."""


def build_for_wheel(folder: Path, wheel: str) -> None:
    """Unlike an install, a wheel that lacks its libraries is an error."""
    _clear(folder)
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        _compile(_zig(WHEELS[wheel], Path(scratch)), WHEELS[wheel], folder)


def build_for_this_machine(folder: Path) -> None:
    """With the first compiler that works. If none does, the reasons are left in the folder, for
    the product to report: pip shows nothing of a build that succeeds."""
    target = _own_target()
    failures = []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch:
        for find_compiler in _own_compiler, partial(_zig, target, Path(scratch)):
            _clear(folder)
            try:
                _compile(find_compiler(), target, folder)
                _check_that_it_loads(folder / _SOURCES["library_name"]("portable"))
                return
            except BuildError as error:
                print(f"The native back end was not built: {error}", file=sys.stderr)
                failures.append(str(error))
    _clear(folder)
    (folder / _SOURCES["FAILURE"]).write_text("; ".join(failures), encoding="utf-8")


def _clear(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for stale in [*folder.glob("_*.so"), *folder.glob("_*.dll"), folder / _SOURCES["FAILURE"]]:
        stale.unlink(missing_ok=True)


def _own_target() -> str:
    """That of this Python, which on Windows and macOS may not be the processor's."""
    machine = sysconfig.get_platform()[4:] if sys.platform == "win32" else platform.machine()
    processor = {"amd64": "x86_64", "arm64": "aarch64", "": "x86"}.get(machine, machine)
    linux = "linux-gnu.2.17" if platform.libc_ver()[0] == "glibc" else "linux-musl"
    system = {"win32": "windows-gnu", "darwin": "macos.11.0", "linux": linux}
    return f"{processor}-{system.get(sys.platform, platform.system().lower())}"


def _own_compiler() -> Command:
    if sys.platform == "win32":  # MSVC lacks GCC's vectors, and MinGW's GCC misaligns them
        raise BuildError("on Windows only Zig's compiler is used")
    if chosen := os.environ.get("CXX") or os.environ.get("CC"):
        return shlex.split(chosen)
    if sys.platform == "darwin":  # without Apple's tools, c++ only opens a window that offers them
        _run("Apple's command line tools are missing", ["xcode-select", "--print-path"])
    for name in "c++", "g++", "clang++":
        if shutil.which(name):
            return [name]
    raise BuildError("no C++ compiler was found")


def _zig(target: str, scratch: Path) -> Command:
    """`zig cc` and not `zig c++`, which would spend minutes on building a C++ library."""
    zig = (_installed_zig() or _fetched_zig(scratch)) / ("zig.exe" if os.name == "nt" else "zig")
    system = _ON_WINDOWS if "windows" in target else []
    return [zig, "cc", "-target", target, "-mcpu=baseline", "-s", *system, "-x", "c++"]


def _installed_zig() -> Path | None:
    """In the build's environment, or with -E in the user's, which pip hides through PYTHONPATH."""
    for flags in ["-Xutf8"], ["-Xutf8", "-E"]:
        with suppress(BuildError):
            code = "import ziglang; print(ziglang.__path__[0])"
            return Path(_run("", [sys.executable, *flags, "-c", code]).strip())
    return None


def _fetched_zig(scratch: Path) -> Path:
    """It is no build requirement, as then an index that lacks it would fail the whole install."""
    python = Path(sys.executable)
    problem = f"pip could not fetch {ZIG}"
    try:
        _run(problem, [python, "-E", "-m", "pip", "--version"])
    except BuildError:  # an environment that uv made has no pip
        _run(problem, [python, "-E", "-m", "venv", scratch / "venv"])
        python = scratch / "venv" / ("Scripts" if os.name == "nt" else "bin") / "python"
    options = "--quiet", "--no-user", "--no-deps", "--no-compile", "--only-binary=:all:"
    _run(problem, [python, "-E", "-m", "pip", "install", *options, "--target", scratch, ZIG])
    return scratch / "ziglang"


def _compile(compiler: Command, target: str, folder: Path) -> None:
    """Side by side, and in a folder apart, as a linker may leave other files behind."""
    fingerprint = _SOURCES["fingerprint"](_SOURCES["source_files"](_ROOT))
    common = [*FLAGS, f"-I{_ROOT / 'gpu_rbergomi' / 'kernels'}", f"-DRB_SOURCES={fingerprint}"]

    def one(instruction_set: str) -> None:
        name = _SOURCES["library_name"](instruction_set, on_windows="windows" in target)
        with tempfile.TemporaryDirectory() as apart:
            flags = *common, *INSTRUCTION_SETS[instruction_set], "-shared", "-fPIC"
            files = _NATIVE / "library.cpp", "-o", Path(apart, name)
            _run(f"{Path(compiler[0]).name} failed", [*compiler, *flags, *files])
            shutil.move(Path(apart, name), folder / name)

    with ThreadPoolExecutor() as pool:
        list(pool.map(one, INSTRUCTION_SETS if target.startswith("x86_64") else ["portable"]))


def _check_that_it_loads(library: Path) -> None:
    """It does not if the compiler builds for another processor than Python's."""
    code = "import ctypes, sys; ctypes.CDLL(sys.argv[1]).rb_processor_level()"
    _run(
        "the library that was built does not load", [sys.executable, "-c", code, library.absolute()]
    )


def _run(problem: str, command: Command) -> str:
    """Gives what the command printed."""
    try:
        done = subprocess.run(command, capture_output=True, encoding="utf-8", errors="replace")
    except OSError as error:
        raise BuildError(f"{problem}: {error.strerror}") from None
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"exit code {done.returncode}"]
        cause = next((line for line in lines if "error" in line.lower()), lines[-1])
        raise BuildError(f"{problem}: {cause.strip()[:300]}")
    return done.stdout
