"""The back end for CUDA devices. Each of its kernels is launched by another module here."""

from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise
from types import ModuleType

import cupy
import numpy as np

from gpu_rbergomi.backends.cuda import dated, draws, paths, teams
from gpu_rbergomi.backends.cuda.card import card_of
from gpu_rbergomi.backends.cuda.failures import translated
from gpu_rbergomi.backends.cuda.launch import on_device
from gpu_rbergomi.backends.cuda.scheduling import DeviceScheduling
from gpu_rbergomi.backends.cuda.sums import add_blocks, add_up, matmul, summarise
from gpu_rbergomi.backends.recording import Recording
from gpu_rbergomi.backends.sums import Summary
from gpu_rbergomi.backends.workload import Convolution
from gpu_rbergomi.common.arrays import Array, Floats


class CupyBackend(DeviceScheduling):
    """Implements `gpu_rbergomi.backends.Backend`. `probe.open_backend` makes one that works."""

    name: str = "cupy"
    xp: ModuleType = cupy
    default_convolution: Convolution = "recursive"
    tile_size: int = 2**24

    philox, normals = staticmethod(draws.philox), staticmethod(draws.normals)
    increments, discretise = staticmethod(paths.increments), staticmethod(teams.discretise)
    path_functionals = staticmethod(paths.path_functionals)
    dated_paths = staticmethod(dated.dated_paths)
    forecasts = staticmethod(dated.forecasts)
    sums = staticmethod(add_up)
    add_payoffs, matmul = staticmethod(dated.add_payoffs), staticmethod(matmul)
    evaluate, output_products = staticmethod(dated.evaluate), staticmethod(dated.output_products)
    add_blocks = staticmethod(add_blocks)
    summarise = staticmethod(summarise)

    def __init__(self, devices: Sequence[int]) -> None:
        self.devices = tuple(devices)
        self.card = card_of(self.devices)
        self.compiled = self

    def describe(self) -> str:
        runtime = cupy.cuda.runtime
        cards = []
        for device in self.devices:
            card = runtime.getDeviceProperties(device)
            cards.append(
                f"{card['name'].decode()} (sm_{card['major']}{card['minor']}, "
                f"{card['totalGlobalMem'] / 2**30:.0f} GiB)"
            )
        driver = runtime.driverGetVersion()
        nvrtc = cupy.cuda.nvrtc.getVersion()
        return (
            f"{', '.join(cards)}; CuPy {cupy.__version__}, NVRTC {nvrtc[0]}.{nvrtc[1]}, "
            f"driver for CUDA {driver // 1000}.{driver % 1000 // 10}"
        )

    def record(
        self, work: Callable[[Sequence[Array]], Summary], inputs: Sequence[Floats], threads: int
    ) -> tuple[Recording, Summary]:
        """On the first device. The inputs go up in one copy."""

        def joined(arrays: Sequence[Floats]) -> Floats:
            return np.concatenate([array.ravel() for array in arrays])

        def at_home(replay: Callable[[], Summary]) -> Summary:
            with translated(), on_device(self.devices[0]):
                return replay()

        with self.at_home():
            parcel = cupy.asarray(joined(inputs))
            ends = pairwise(accumulate((each.size for each in inputs), initial=0))
            on_card = [parcel[a:b].reshape(x.shape) for (a, b), x in zip(ends, inputs, strict=True)]
            made = Recording(lambda new: parcel.set(joined(new)), at_home)
            with made.listening():
                return made, work(on_card)
