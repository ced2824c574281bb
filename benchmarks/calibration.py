"""Times the whole `rbergomi calibrate` command. It takes that command's arguments."""

import resource
import subprocess
import sys
import time

from benchmarks import baseline


def time_command(arguments: list[str]) -> None:
    yardstick, start = 1e6 * baseline.seconds_per_path(), time.perf_counter()
    if code := subprocess.call([sys.executable, "-m", "gpu_rbergomi", "calibrate", *arguments]):
        sys.exit(code)
    taken = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    megabytes = peak / (2**20 if sys.platform == "darwin" else 2**10)
    print(
        f"The whole command took {taken:.1f} s, which is {taken / yardstick:.2f} yardsticks, and "
        f"{megabytes:.0f} MB."
    )


if __name__ == "__main__":
    time_command(sys.argv[1:])
