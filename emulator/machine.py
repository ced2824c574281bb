"""The emulated machine: its settings, which a test may change, and what it has been asked to do."""

import itertools
import threading
from collections import Counter
from contextlib import contextmanager

NAME = "emulator (CPU stand-in, not a GPU)"
COMPUTE_CAPABILITY = (8, 0)


class Machine:
    def __init__(self):
        self.devices = 2
        self.processors, self.fp64_ratio, self.has_watchdog = 40, 32, True  # a T4 with a display
        self.memory = 2 << 30  # of each device
        self.reverse = False  # run blocks and threads from last to first
        self.inexact = False  # approximate instructions err by as much as NVIDIA allows
        self.started = {0}  # the devices that have a context

        self.calls = Counter()  # by API function, and copies by direction
        self.launches = []  # the device, kernel and grid of each
        self.allocations = {}  # address: (device, bytes)
        self.last_error = ""
        self.objects = {}  # behind the handles
        self._handles = itertools.count(16)
        self._thread = threading.local()

    @property
    def device(self):
        """The current device, which belongs to the thread."""
        return getattr(self._thread, "device", 0)

    @device.setter
    def device(self, device):
        self._thread.device = device

    def free_memory(self):
        used = sum(size for device, size in self.allocations.values() if device == self.device)
        return max(self.memory - used, 0)

    def new_handle(self, thing=None):
        handle = next(self._handles)
        self.objects[handle] = thing
        return handle

    @contextmanager
    def using(self, **settings):
        before = {name: getattr(self, name) for name in settings}
        vars(self).update(settings)
        try:
            yield
        finally:
            vars(self).update(before)


machine = Machine()
