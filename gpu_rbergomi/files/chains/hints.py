"""What the user says about a chain, where the file does not say it."""

import datetime
from dataclasses import dataclass

from gpu_rbergomi.errors import InputError
from gpu_rbergomi.rules import checked_choice, checked_number
from gpu_rbergomi.wording import keyword, named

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
    time: float
    """The time of day that came with the date, as a share of the day. NaN if none did."""
    expiry: datetime.date | None
    spot: float | None = None
    rate: float | None = None
    dividend: float | None = None
    kind: str | None = None
    quoted: str | None = None
    time_unit: str | None = None
    strike_scale: float | None = None
    american: bool = False
    european: bool = False
    on_vix: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if value is not None and name in _CHOICES:
                checked_choice(named(name), value, _CHOICES[name])
            if value is not None and name in _RULES:
                checked_number(named(name), value, _RULES[name])
        if self.american and self.european:
            raise InputError(f"Give only one of {keyword('american')} and {keyword('european')}.")
