"""Writes what this machine is to a file, as JSON: its card, driver, cores and libraries."""

import json
import platform
import subprocess
import sys
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import gpu_rbergomi as rb
from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.backends.threads import processor_name, usable_cores


def examine() -> dict[str, Any]:
    versions = {"gpu-rbergomi": rb.__version__, "python": platform.python_version()}
    for name in "numpy", "scipy", "pandas":
        with suppress(metadata.PackageNotFoundError):
            versions[name] = metadata.version(name)
    machine: dict[str, Any] = {
        **{"card": None, "no_card": None, "is_emulated": False, "driver": None},
        **{"processor": processor_name(), "cores": usable_cores(), "no_native": None},
        **{"system": platform.platform(), "versions": versions},
    }
    try:
        machine["native"] = select_backend("native").describe()
    except rb.BackendError as error:
        machine["no_native"] = str(error)
    try:
        _add_card(machine)
    except rb.BackendError as error:
        machine["no_card"] = str(error)
    return machine


def _add_card(machine: dict[str, Any]) -> None:
    gpu: Any = select_backend("cupy")
    cuda = gpu.xp.cuda
    properties = cuda.runtime.getDeviceProperties(gpu.devices[0])
    machine["card"] = {
        "name": properties["name"].decode(),
        "architecture": f"sm_{properties['major']}{properties['minor']}",
        "memory_bytes": properties["totalGlobalMem"],
        **gpu.card._asdict(),
    }
    machine["is_emulated"] = "not a GPU" in machine["card"]["name"]
    for_cuda = cuda.runtime.driverGetVersion()
    machine["driver"] = {
        "version": _driver(),
        "cuda": f"{for_cuda // 1000}.{for_cuda % 1000 // 10}",
    }
    nvrtc = ".".join(map(str, cuda.nvrtc.getVersion()))
    machine["versions"] |= {"cupy": gpu.xp.__version__, "nvrtc": nvrtc}


def _driver() -> str | None:
    """CUDA knows only which of its versions the driver serves."""
    query = "nvidia-smi", "--query-gpu=driver_version", "--format=csv,noheader"
    with suppress(OSError, subprocess.SubprocessError):
        return subprocess.check_output(query, text=True, timeout=30).partition("\n")[0].strip()
    return None


if __name__ == "__main__":
    Path(sys.argv[1]).write_text(json.dumps(examine()), "utf-8")
