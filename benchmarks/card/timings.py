"""Times each of the manual's calls on the card, in turn with `native`; and its first call, in a new
process with no compiled kernels."""

import argparse
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks import markdown, timing
from benchmarks.calls import SPX
from benchmarks.card.calls import whole_calls
from benchmarks.card.record import write_json
from benchmarks.markdown import rough
from gpu_rbergomi.backends import select_backend
from gpu_rbergomi.backends.threads import usable_cores

QUICK = "A smile to the default tolerance", "An Asian"
_CORES_A_FIRST_CALL, _MOST_FIRST_CALLS = 2, 4  # at once. Each may take gigabytes of the card.
_FIRST_CALL = "import sys; from benchmarks.card import timings; timings.first_call(sys.argv[1])"


def first_call(title: str) -> None:
    """Prints its seconds, once the card has been started."""
    call, gpu = whole_calls()[title], select_backend("cupy")
    start = time.perf_counter()
    call(gpu)
    print(time.perf_counter() - start)


def first_calls(titles: list[str], cache: Path) -> Iterator[float | str]:
    """The seconds of each, or why it failed. What they compile is gathered in the cache."""

    def in_new_process(title: str) -> float | str:
        with tempfile.TemporaryDirectory() as empty:
            done = subprocess.run(
                [sys.executable, "-P", "-c", _FIRST_CALL, title],
                env=os.environ | {"CUPY_CACHE_DIR": empty},
                capture_output=True,
                text=True,
            )
            shutil.copytree(empty, cache, dirs_exist_ok=True)
        if done.returncode:
            print(done.stderr, file=sys.stderr)
            return done.stderr.strip().rpartition("\n")[2] or f"it exited with {done.returncode}"
        return float(done.stdout.split()[-1])

    at_once = min(max(usable_cores() // _CORES_A_FIRST_CALL, 1), _MOST_FIRST_CALLS)
    with ThreadPoolExecutor(at_once) as pool:
        yield from pool.map(in_new_process, titles)


def measure(titles: list[str], budget: float, file: Path, cache: Path) -> dict[str, Any]:
    """Nothing else runs while a call is timed, so the first calls are all made before."""
    calls: dict[str, Any] = {}
    results = {"chain": SPX.name if SPX.exists() else "examples/chain.csv", "calls": calls}
    for title, first in zip(titles, first_calls(titles, cache), strict=True):
        calls[title] = {"failure" if isinstance(first, str) else "first_seconds": first}
        write_json(file, results)

    os.environ["CUPY_CACHE_DIR"] = str(cache)  # which CuPy reads when it is imported
    backends = select_backend("cupy"), select_backend("native")
    print(markdown.head(["call", "cupy, ms", "native, ms", "ratio", "first call on cupy, s"]))
    for title, call in whole_calls().items():
        if "first_seconds" in calls.get(title, {}):
            on_card, on_cpu = timing.seconds(budget, *(partial(call, on) for on in backends))
            backends[0].release_memory()
            calls[title] |= {"seconds": on_card, "native_seconds": on_cpu}
            write_json(file, results)
            figures = 1e3 * on_card, 1e3 * on_cpu, on_cpu / on_card, calls[title]["first_seconds"]
            print(markdown.row([title, *map(rough, figures)]))
    return calls


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.card.timings", description=__doc__)
    parser.add_argument("results", type=Path, help="a file to write them to, as JSON")
    parser.add_argument("--quick", action="store_true", help="two small calls, briefly")
    arguments = parser.parse_args()
    titles, budget = (list(QUICK), 0.2) if arguments.quick else (list(whole_calls()), 2)
    with tempfile.TemporaryDirectory() as cache:
        calls = measure(titles, budget, arguments.results, Path(cache))
    if failed := [
        f"{title}: {call['failure']}" for title, call in calls.items() if "failure" in call
    ]:
        sys.exit(f"\n{len(failed)} calls failed. {failed[0]}")
    if "not a GPU" in select_backend("cupy").describe():
        print(f"\n{len(calls)} calls ran, but an emulator's times mean nothing")
    else:
        ratios = [call["native_seconds"] / call["seconds"] for call in calls.values()]
        span = f"{rough(min(ratios))} to {rough(max(ratios))}"
        print(f"\n{len(calls)} calls, from {span} times as fast as native")


if __name__ == "__main__":
    main()
