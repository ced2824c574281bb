"""What a card can do in one launch, from what it says of itself."""

from functools import cache
from typing import NamedTuple

from gpu_rbergomi.common.arrays import Precision

# What a multiprocessor does in float32 in a few tenths of a second, by the kernels' instruction
# counts: steps of a pair, and Black prices. That is well short of a display's watchdog.
_STEPS, _PRICES = 10**8, 7 * 10**6
# With no watchdog a launch still ends soon, so that progress is shown and Ctrl-C is heard.
_LONGER_WITHOUT_WATCHDOG = 4


class Card(NamedTuple):
    processors: int
    fp64_ratio: int
    """How many times as fast float32 is as float64: 2 on an H100, and 64 on an RTX 4090."""
    has_watchdog: bool
    """Whether it stops a kernel that runs for seconds, as a card that drives a display does."""

    def steps_in_a_launch(self, dtype: Precision) -> int:
        return _STEPS * self._scale // (self.fp64_ratio if dtype == "float64" else 1)

    def prices_in_a_launch(self, dtype: Precision) -> int:
        """A price in float32 has much work that one in float64 lacks, so the two are closer."""
        return _PRICES * self._scale // (max(self.fp64_ratio // 8, 2) if dtype == "float64" else 1)

    @property
    def _scale(self) -> int:
        return self.processors * (1 if self.has_watchdog else _LONGER_WITHOUT_WATCHDOG)


@cache
def card_of(devices: tuple[int, ...]) -> Card:
    """With the least of each of their powers. It is kept, as CUDA is slow to give some of them."""
    from cupy.cuda import runtime

    def of_each(attribute: int) -> list[int]:
        return [runtime.deviceGetAttribute(attribute, device) for device in devices]

    return Card(
        min(of_each(runtime.cudaDevAttrMultiProcessorCount)),
        max(1, *of_each(runtime.cudaDevAttrSingleToDoublePrecisionPerfRatio)),
        any(of_each(runtime.cudaDevAttrKernelExecTimeout)),
    )
