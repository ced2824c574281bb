"""Puts the emulated functions where CuPy will call them. Only this process's memory is changed."""

import atexit
import ctypes
import mmap
import os
import re
import subprocess
import sys
from pathlib import Path

from emulator import cufft, driver, memory, runtime  # noqa: F401  (they fill FUNCTIONS)
from emulator.api import FUNCTIONS, dispatch, write
from emulator.build import CACHE, build

_ARGUMENTS = [f"a{place}" for place in range(12)]

# These work with no driver, so the real ones are kept.
_KEPT = {"cudaGetErrorName", "cudaGetErrorString", "cudaRuntimeGetVersion"}


def install():
    if "cupy" in sys.modules:
        raise RuntimeError("the emulator must be installed before CuPy is imported")
    os.environ["CUPY_COMPILE_WITH_PTX"] = "1"
    os.environ["CUPY_CACHE_DIR"] = str(CACHE / "cupy")
    _stand_in("libcuda.so.1", [name for name in FUNCTIONS if re.match("cu[A-Z]", name)])

    from cupy_backends.cuda.api import runtime as cupy_runtime

    path = Path(cupy_runtime.__file__)
    imports = _symbols("-Du", next(path.parents[3].glob("cupy/cuda/cufft.*.so")))
    soname = re.search(r"libcufft\.so\.\d+", imports)[0]
    _stand_in(soname, re.findall(r"(cufft\w+)@", imports), "-Wl,--default-symver")
    _redirect_runtime(path)
    _refuse_generators()


def _symbols(*arguments):
    return subprocess.check_output(["nm", *arguments], text=True)


def _stand_in(soname, names, *flags):
    """A library whose functions all go to `dispatch`. Once it is loaded under this name, the
    dynamic linker gives it to whoever asks for the real one."""
    parameters = ", ".join(f"unsigned long {argument}" for argument in _ARGUMENTS)
    functions = "".join(
        f"int {name}({parameters}) {{\n"
        f"  unsigned long words[] = {{{', '.join(_ARGUMENTS)}}};\n"
        f'  return hook ? hook("{name}", words) : 0;\n}}\n'
        for name in sorted(names)
    )
    text = f'extern "C" {{\nint (*hook)(const char*, unsigned long*);\n{functions}}}'
    library = build(text, f"-Wl,-soname,{soname}", *flags)
    hook = ctypes.c_void_p.in_dll(library, "hook")
    hook.value = ctypes.cast(dispatch, ctypes.c_void_p).value
    atexit.register(setattr, hook, "value", None)  # CuPy frees memory after Python has gone
    return library


def _redirect_runtime(path):
    """The wheel links the runtime statically, so each entry point is overwritten with a jump."""
    listed = re.findall(r"(\w+) [tT] (cuda[A-Z]\w+|PyInit_runtime)$", _symbols(path), re.MULTILINE)
    offsets = {name: int(offset, 16) for offset, name in listed if name not in _KEPT}
    base = _address(ctypes.CDLL(str(path)).PyInit_runtime) - offsets.pop("PyInit_runtime")
    library = _stand_in("libemulatedcudart.so", offsets)
    for name, offset in offsets.items():
        _protect(base + offset, mmap.PROT_READ | mmap.PROT_WRITE | mmap.PROT_EXEC)
        write(base + offset, "<HQH", 0xB848, _address(library[name]), 0xE0FF)  # mov rax; jmp rax
        _protect(base + offset, mmap.PROT_READ | mmap.PROT_EXEC)


def _address(function):
    return ctypes.cast(function, ctypes.c_void_p).value


def _protect(address, protection):
    page = ctypes.c_void_p(address - address % mmap.PAGESIZE)
    if ctypes.CDLL(None).mprotect(page, 2 * mmap.PAGESIZE, protection):
        raise OSError("the runtime's code could not be made writable")


def _refuse_generators():
    """Their kernels are precompiled and their launches unchecked: they would give stale memory."""
    import cupy.random

    def refuse(*arguments, **options):
        raise NotImplementedError("the emulator cannot run cupy.random.Generator")

    for name in "default_rng", "Generator", "XORWOW", "MRG32k3a", "Philox4x3210":
        setattr(cupy.random, name, refuse)
