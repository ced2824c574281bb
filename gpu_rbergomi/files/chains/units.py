"""The units of the strikes and of the quotes, where no header says."""

import numpy as np

from gpu_rbergomi.errors import InputError
from gpu_rbergomi.files.chains.forwards import parity_discount
from gpu_rbergomi.files.chains.hints import Hints
from gpu_rbergomi.files.chains.rows import Rows

_LOWEST_VOL, _HIGHEST_VOL = 0.02, 3.0


def rescale_strikes(rows: Rows, hints: Hints, maybe_prices: bool, notes: list[str]) -> None:
    """Some vendors store strikes in thousandths. Parity shows it, or else the level does."""
    scale = hints.strike_scale
    if scale is None:
        level = np.fmax(rows.forward, hints.spot or rows.spot) / rows.strike
        clues = [parity_discount(rows) if maybe_prices else np.nan]
        clues += [] if np.isnan(level).all() else [float(np.nanmedian(level))]
        scale = 1000 if any(5e-4 < clue < 2e-3 for clue in clues) else 1
    if scale != 1:
        notes.append(f"Strikes are divided by {scale:g}.")
        rows.strike = rows.strike / scale


def vol_unit(rows: Rows) -> str:
    return "percent" if np.median(rows.mid) > _HIGHEST_VOL else "vol"


def quoted_unit(rows: Rows, hints: Hints) -> str:
    """For columns such as Bid and Ask, which may hold either."""
    if 0.5 < parity_discount(rows) < 1.1:
        return "price"
    if np.isnan(rows.strike).all() and np.isnan(rows.forward).all():
        return vol_unit(rows)  # a price would mean nothing without a level
    level = np.where(np.isnan(rows.forward), hints.spot or rows.spot, rows.forward)
    k, clues = np.fmax(np.log(rows.strike / level), rows.log_strike), []
    for expiry in rows.expiries():
        known = not np.isnan(k[expiry]).any()
        money = expiry[np.argmin(np.abs(k[expiry])) if known else len(expiry) // 2]
        deviation = rows.mid[money] / (0.4 * level[money])  # σ√T, if these are prices
        reach = min(-k[expiry].min(), k[expiry].max()) / deviation
        floor = rows.mid[expiry].min() / rows.mid[money]
        clues.append((rows.mid[money], deviation / rows.maturity[money] ** 0.5, reach, floor))
    value, vol_if_price, reach, floor = np.median(clues, axis=0)
    # Two deviations from the money a price has died out, and a vol has not.
    stays_up = floor > 0.3
    could_be_vols = _LOWEST_VOL < value < 100 * _HIGHEST_VOL and stays_up
    absurd = vol_if_price < _LOWEST_VOL or vol_if_price > _HIGHEST_VOL
    could_be_prices = not (absurd or (stays_up and reach > 2))
    if could_be_vols != could_be_prices:
        return "price" if could_be_prices else vol_unit(rows)
    raise InputError(
        f"{rows.source}: quotes near the money are about {value:.3g}, which could be prices or "
        "implied vols. Say which: --quoted price, --quoted vol or --quoted percent."
    )
