"""What a back end must do, and how one is chosen."""

from gpu_rbergomi.backends.protocol import Backend
from gpu_rbergomi.backends.selection import BACKENDS, select_backend

__all__ = ["BACKENDS", "Backend", "select_backend"]
