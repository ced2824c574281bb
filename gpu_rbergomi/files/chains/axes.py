"""What the strike labels along a grid's edge are: strikes, moneyness, log-strikes or deltas."""

import re
from collections.abc import Sequence

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.files.tables.numbers import find_decimal_mark, read_number, rough_number
from gpu_rbergomi.files.terms.layout import Remarks

AXIS_ROLES = ("strike", "log_strike", "moneyness", "forward_moneyness", "delta")

_SIDE, _MARK = r"(calls?|puts?|c|p)?", r"(delta|d|δ)?"
_DELTA = re.compile(rf"{_SIDE}[\s_-]*{_MARK}\s*(-?[\d.,]+)%?[\s_-]*{_MARK}[\s_-]*{_SIDE}")
_AT_THE_MONEY = {"atm", "atmf", "dn"}
_DESCRIPTIONS = {
    "strike": "strike",
    "log_strike": "ln(strike / forward)",
    "moneyness": "strike over spot",
    "forward_moneyness": "strike over forward",
    "delta": "delta",
}
_HOW_TO_SAY = (
    "To say so, write strike, moneyness, forward moneyness, log-strike or delta in its corner."
)


def is_label(cell: str) -> bool:
    is_number = rough_number(cell) is not None
    return is_number or cell.lower() in _AT_THE_MONEY or _delta(cell) is not None


def read(
    labels: Sequence[str], clues: str, level: float | None, source: str, remarks: Remarks
) -> tuple[str, list[float]]:
    """Their role, and their values in it. `clues` are the words above the grid and in its corner,
    and `level` is the spot or a forward."""
    clues, deltas = clues.casefold(), [_delta(label) for label in labels]
    mark = find_decimal_mark([labels], ";") or "."
    values = np.array([read_number(label, mark) for label in labels], float)
    is_money = np.array([label.lower() in _AT_THE_MONEY for label in labels])
    if any(delta is not None for delta in deltas):
        role, is_sure, values = "delta", True, np.array(deltas, float)
    else:
        in_percent = any("%" in label for label in labels)
        role, is_sure = _role(values[~np.isnan(values)], in_percent, clues, level)
    if role == "":
        raise InputError(
            f"{source} is a grid, but its labels from {labels[0]} to {labels[-1]} could be "
            f"several things. {_HOW_TO_SAY}"
        )
    if role == "moneyness":
        if np.nanmin(values) < 0:  # they are steps from the money
            values = 1 + values / (100 if np.nanmax(np.abs(values)) > 1 else 1)
        elif np.nanmedian(values) > 5:
            values = values / 100
        role = "forward_moneyness" if re.search(r"forward|fwd|atmf|k ?/ ?f", clues) else role
    elif role == "delta":
        values = values / (100 if np.nanmax(np.abs(values)) > 1 else 1)
        is_sure &= bool(np.nanmin(values) < 0) or "call" in clues or "put" in clues
        values = -np.abs(values) if "put" in clues and "call" not in clues else values
    values[is_money] = {"delta": 0.5, "log_strike": 0, "strike": level or np.nan}.get(role, 1)
    line = f"The file is a grid of vols by {_DESCRIPTIONS[role]}."
    if role == "delta" and not is_sure:
        remarks.doubt(f"{line} They are taken to be calls' deltas, unless its corner says put.")
    elif is_sure:
        remarks.note(line)
    else:
        remarks.doubt(f"{line} That is a guess. {_HOW_TO_SAY}")
    return role, values.tolist()


def read_delta(label: str) -> float | None:
    """In percent, from a cell of a column of deltas."""
    return 50.0 if label.lower() in _AT_THE_MONEY else _delta(re.sub("(?i)d$", " delta", label))


def _delta(label: str) -> float | None:
    """Of `25DP`, `10 delta call` and the like. A put's is negative."""
    match = _DELTA.fullmatch(label.casefold())
    if not match or not any(match.group(1, 2, 4, 5)) or (size := rough_number(match[3])) is None:
        return None
    side = match[1] or match[5]
    if not side and match[4] == "d":  # 30D is a tenor
        return None
    return -abs(size) if side and side[0] == "p" else size


def _role(values: Floats, in_percent: bool, clues: str, level: float | None) -> tuple[str, bool]:
    """And whether it is more than a guess. It is empty if there is not even that."""
    if not len(values):
        return "", False
    low, middle, high = values.min(), np.median(values), values.max()
    if "delta" in clues or "δ" in clues:
        return "delta", True
    if re.search(r"\blog|\bln\b", clues):
        return "log_strike", True
    if re.search(r"money|\brel|k ?/ ?[sf]|%", clues) or (in_percent and high >= 1):
        return "moneyness", True
    if low < 0:
        return ("moneyness" if in_percent or high > 3 else "log_strike"), False
    if level and 0.6 < middle / level < 1.6:
        return "strike", "strike" in clues or not (low <= 1 <= high or low <= 100 <= high)
    if level and (low <= 1 <= high or low <= 100 <= high):
        return "moneyness", True
    if "strike" in clues and not (low <= 1 <= high < 4):
        return "strike", True
    if (low <= 1 <= high < 4) or (100 in values and high < 400):
        return "moneyness", False
    if np.isclose(low + high, [1, 100]).any():
        return "delta", False
    return ("strike", False) if high > 100 else ("", False)
