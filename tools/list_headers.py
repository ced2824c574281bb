"""Print the reference's table of headers, from the readers' own vocabulary.

python tools/list_headers.py
"""

from gpu_rbergomi.files.books import baskets, exotics, inputs
from gpu_rbergomi.files.chains import inputs as chain_inputs
from gpu_rbergomi.files.vocabulary import NAMES, Trust


def table() -> str:
    readers = {
        "books": {*inputs.PRICE_ROLES, *inputs.POSITION_ROLES, *exotics.ROLES, *baskets.ROLES},
        "chains": set(chain_inputs.ROLES),
    }
    lines = ["| role | read in | headers | only if the cells fit |", "|---|---|---|---|"]
    for role, by_trust in NAMES.items():
        where = ", ".join(reader for reader, roles in readers.items() if role in roles)
        groups = by_trust[Trust.SURE], by_trust[Trust.LIKELY] + by_trust[Trust.WEAK]
        lines.append(f"| `{role}` | {where} | {' | '.join(map(', '.join, groups))} |")
    return "\n".join(lines)


if __name__ == "__main__":
    print(table())
