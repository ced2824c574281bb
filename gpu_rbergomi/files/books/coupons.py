"""A note's coupon, where its header says that it is a rate for a year."""

from dataclasses import replace

import numpy as np

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.files.books.inputs import Inputs
from gpu_rbergomi.files.terms.vocabulary import is_for_a_year
from gpu_rbergomi.products.exotics import Autocallable

_PERIODS = np.array([1 / 52, 1 / 12, 1 / 6, 1 / 4, 1 / 3, 1 / 2, 1, 2])
_SLACK = 6 / 365  # for the lengths of months, and for dates that were rolled


def by_period(note: Autocallable, inputs: Inputs) -> Autocallable:
    """With what each date pays. Uneven dates would need a day count, which a book does not give."""
    if not is_for_a_year(heading := inputs.columns.heading("coupon")):
        return note
    start = [note.strike_date or 0] if note.strike_date is not None or not note.is_live else []
    lengths = np.diff([*start, *note.dates])
    period = _PERIODS[np.abs(_PERIODS - lengths.mean()).argmin()] if len(lengths) else np.nan
    if not len(lengths) or (np.abs(lengths - period) > min(_SLACK, period / 2)).any():
        raise InputError(
            f"{heading} is for a year, but its dates are not evenly weeks, months or years apart. "
            "Name the column coupon, and give what each date pays."
        )
    inputs.remarks.note(f"{heading} is for a year, so each date pays its period's share of it.")
    return replace(note, coupon=np.multiply(note.coupon, period).tolist())
