"""Runs the stock CuPy wheel on the CPU, from the PTX that NVRTC really emits.

docs/emulator.md says how it works, and what it can and cannot show.
"""

import platform
import shutil
import sys
from importlib.util import find_spec

from emulator.machine import machine

__all__ = ["install", "machine", "why_unavailable"]


def why_unavailable():
    """What this machine lacks to run the emulator, or an empty string."""
    if (sys.platform, platform.machine()) != ("linux", "x86_64"):
        return "it runs only on Linux x86-64"
    if find_spec("cupy") is None:
        return "CuPy is not installed"
    if missing := [tool for tool in ("g++", "nm") if not shutil.which(tool)]:
        return f"{' and '.join(missing)} must be installed"
    return ""


def install():
    """Stand in for the driver, the runtime and cuFFT in this process. CuPy is imported after."""
    from emulator import loader

    loader.install()
