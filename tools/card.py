"""Tries a GPU from a bare checkout, with no install and no network. See docs/card.md."""

import sys
from pathlib import Path

if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
    from benchmarks.card.command import main

    sys.exit(main())
