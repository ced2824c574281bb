"""What prices along paths cost, and how near they are to nested ones."""

from functools import partial

import numpy as np

import gpu_rbergomi as rb
from benchmarks import markdown, timing

MODEL, DATES = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04), np.arange(1, 27) / 26
OPTIONS = rb.European(1, 1.0), rb.European(1, 0.9, "put")
STATES = 200


def gaps(paths: rb.Paths) -> np.ndarray:
    """Of the call from nested prices, as `tol` measures them."""
    found = []
    for path in range(STATES):
        column = 1 + path % (len(DATES) - 1)
        left, spot = 1 - paths.time[column], float(paths.price[path, column])
        terms = {"strike": 1, "kind": "call", "forward": spot, "paths": 2**16, "seed": path}
        nested = rb.price(paths.model_at(path, column), left, **terms).price
        found.append((paths.instruments[path, column, 0] - nested) / (0.4 * spot * left**0.5))
    return np.abs(found)


def print_times(calls: dict[str, partial[rb.Paths]]) -> None:
    seconds = timing.seconds(5, *calls.values())
    for title, taken in zip(calls, seconds, strict=True):
        print(markdown.row([title, f"{1e3 * taken:.0f}", f"{taken / seconds[0]:.1f}"]))


def main() -> None:
    alone = partial(rb.simulate, MODEL, dates=DATES, paths=50_000)
    by_steps = partial(rb.simulate, MODEL, 1, paths=50_000)
    every = "volterra", "variance", "price", "expected_variance"
    print(markdown.head(["50,000 paths", "ms", "times the paths alone"]))
    print_times(
        {
            "26 dates": alone,
            "with two options of one maturity": partial(alone, instruments=OPTIONS),
            "with `state`": partial(alone, keep=["price", "state"]),
            "with `expected_variance`": partial(alone, keep=every),
        }
    )
    print_times({"312 steps": by_steps, "with `expected_variance`": partial(by_steps, keep=every)})
    paths = alone(instruments=OPTIONS, keep=["price", "state"])
    typical, worst = 100 * np.quantile(gaps(paths), [0.95, 1])
    print(
        f"\nIn {STATES} states, the call is within {typical:.3f} vol points of a nested price "
        f"in 95% of them, and within {worst:.3f} in all. The mean `instrument_error` is "
        f"{100 * paths.instrument_error[:-1].mean():.3f}."
    )


if __name__ == "__main__":
    main()
