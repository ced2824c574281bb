"""Compiles C++ text into a loaded library, through a cache on disk."""

import ctypes
import hashlib
import os
import subprocess
from functools import cache
from pathlib import Path

NATIVE = Path(__file__).parent / "native"
CACHE = Path(
    os.environ.get("RBERGOMI_EMULATOR_CACHE") or Path(__file__).parents[1] / "build" / "emulator"
)

# Most kernels run only briefly, so they are little optimised.
# PTX integers wrap, and its multiply-adds are fused only where it says so.
_COMPILER = "g++ -xc++ -std=c++17 -Og -pipe -w -shared -fPIC -fwrapv -ffp-contract=off"
_ISOLATION = "-fno-strict-aliasing -fno-gnu-unique -Wl,-Bsymbolic"


def build(text, *flags, mode=ctypes.RTLD_LOCAL):
    if " fma " in Path("/proc/cpuinfo").read_text():
        flags = (*flags, "-mfma")
    inputs = text + str(flags) + (NATIVE / "ptx.h").read_text()
    library = CACHE / f"{hashlib.sha256(inputs.encode()).hexdigest()[:32]}.so"
    if not library.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        draft = library.with_suffix(f".{os.getpid()}")
        command = [*_COMPILER.split(), *_ISOLATION.split(), f"-I{NATIVE}", *flags, "-", "-o", draft]
        subprocess.run(command, input=text.encode(), check=True)
        draft.replace(library)
    return ctypes.CDLL(str(library), mode)


@cache
def scheduler():
    """scheduler.cpp, with its symbols on view to every translated module."""
    library = build((NATIVE / "scheduler.cpp").read_text(), "-O2", mode=ctypes.RTLD_GLOBAL)
    library.sim_map.argtypes = [ctypes.c_uint64, ctypes.c_uint64, ctypes.c_int]
    library.sim_owns.argtypes = [ctypes.c_uint64, ctypes.c_uint64]
    library.sim_count_sectors.restype = ctypes.c_uint64
    library.sim_last_error.restype = ctypes.c_char_p
    return library
