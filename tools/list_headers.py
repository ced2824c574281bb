"""Print the reference's table of headers, from the readers' own vocabulary.

python tools/list_headers.py
"""

from gpu_rbergomi.files.books import baskets, exotics, inputs
from gpu_rbergomi.files.chains import inputs as chain_inputs
from gpu_rbergomi.files.vocabulary import NAMES, Trust


def table() -> str:
    readers = {
        "books": {
            *inputs.PRICE_MEANINGS,
            *inputs.POSITION_MEANINGS,
            *exotics.MEANINGS,
            *baskets.MEANINGS,
        },
        "chains": set(chain_inputs.MEANINGS),
    }
    lines = ["| meaning | read in | headers | only if the cells fit |", "|---|---|---|---|"]
    for meaning, by_trust in NAMES.items():
        where = ", ".join(reader for reader, meanings in readers.items() if meaning in meanings)
        groups = by_trust[Trust.SURE], by_trust[Trust.LIKELY] + by_trust[Trust.WEAK]
        lines.append(f"| `{meaning}` | {where} | {' | '.join(map(', '.join, groups))} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
