"""What the user says about a chain, where the file does not say it."""

import datetime
from dataclasses import dataclass

from gpu_rbergomi.rules import checked_choice, checked_number

_CHOICES = {
    "kind": ("call", "put", "otm"),
    "quoted": ("price", "vol", "percent"),
    "time_unit": ("years", "days"),
}
_RULES = {"spot": "spot", "rate": "rate", "dividend": "dividend", "strike_scale": "strike"}


@dataclass(frozen=True)
class Hints:
    """`read_quotes` documents each."""

    date: datetime.date | None
    spot: float | None
    rate: float | None
    dividend: float | None
    kind: str | None
    quoted: str | None
    time_unit: str | None
    strike_scale: float | None
    american: bool

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and name in _CHOICES:
                checked_choice(name, value, _CHOICES[name])
            if value is not None and name in _RULES:
                checked_number(name, value, _RULES[name])
