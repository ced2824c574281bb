"""What a back end must do, and how one is chosen."""

from gpu_rbergomi.backends.cuda.failures import translated
from gpu_rbergomi.backends.protocol import Backend, Kernels
from gpu_rbergomi.backends.selection import BACKENDS, Devices, fastest_backend, select_backend

__all__ = [
    "BACKENDS",
    "Backend",
    "Devices",
    "Kernels",
    "fastest_backend",
    "select_backend",
    "translated",
]
