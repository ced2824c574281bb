"""What release 0.1 promised its users. Every later change must pass these tests.

`recorded/` was written by that release, with record.py. Never edit it, or record it again with
later code: if a test here fails, the change has broken a user's program or lost a user's file.
"""

import json
from pathlib import Path

RECORDED = Path(__file__).with_name("recorded")


def recorded(name):
    return json.loads((RECORDED / f"{name}.json").read_text())
