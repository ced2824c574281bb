"""What a back end must do, and how one is chosen."""

from gpu_rbergomi.backends.cuda.failures import translated
from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.backends.selection import BACKENDS, Devices, select_backend

__all__ = ["BACKENDS", "Backend", "Devices", "select_backend", "translated"]
