"""Times and checks pfhedge's rough Bergomi paths, and prints JSON.

pfhedge needs a NumPy older than ours, so this file runs in an environment of its own, and
imports nothing of the project. `make benchmark-peer` sets that up.
"""

import json
import math
import statistics
import time
from importlib.metadata import version

import torch
from pfhedge.stochastic import generate_rough_bergomi

HURST, ETA, RHO, XI, STEPS = 0.07, 1.9, -0.9, 0.235**2, 312
BATCHES = 2**10, 2**12, 2**14


def generate(paths: int, maturity: float) -> tuple[torch.Tensor, torch.Tensor]:
    model = {"alpha": HURST - 0.5, "rho": RHO, "eta": ETA, "xi": XI}
    return generate_rough_bergomi(paths, STEPS + 1, dt=maturity / STEPS, **model)


def paths_per_second(batch: int) -> float:
    times = []
    for _ in range(2**17 // batch):
        start = time.perf_counter()
        generate(batch, 1.0)
        times.append(time.perf_counter() - start)
    return batch / statistics.median(times)


def law(maturity: float) -> dict[str, list[float]]:
    """The mean and standard error of two things at the maturity: the Volterra process squared,
    over its true variance; and the payoff of a put at the money."""
    ends = [[array[:, -1].double() for array in generate(2**12, maturity)] for _ in range(32)]
    price, variance = map(torch.cat, zip(*ends, strict=True))
    true = maturity ** (2 * HURST)
    volterra = ((variance / XI).log() + ETA**2 * true / 2) / ETA
    samples = {"variance": volterra**2 / true, "put": (1 - price).clamp(min=0)}
    return {n: [x.mean().item(), x.std().item() / math.sqrt(len(x))] for n, x in samples.items()}


if __name__ == "__main__":
    torch.manual_seed(0)
    report = {
        "hardware": f"pfhedge {version('pfhedge')} on PyTorch {torch.__version__}, CPU, "
        f"{torch.get_num_threads()} threads",
        "paths_per_second": max(map(paths_per_second, BATCHES)),
        "law": {maturity: law(maturity) for maturity in (0.25, 1.0, 4.0)},
    }
    print(json.dumps(report))
