"""Speed and accuracy studies. Run each from the project's root, as `python -m benchmarks.NAME`."""

import io
import sys

if isinstance(sys.stdout, io.TextIOWrapper):  # a pipe on Windows has no Greek letters
    sys.stdout.reconfigure(errors="replace")
