"""The units of the strikes and of the quotes, where no header says."""

import numpy as np

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import choices
from gpu_rbergomi.files.chains import parity
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.files.reading import Reading

_LOWEST_VOL, _HIGHEST_VOL = 0.02, 3.0


def convert_coin(chain: Reading, rows: Rows) -> bool:
    """Premiums may be in units of the underlying, as on crypto exchanges. Then C − P falls by about
    1 / forward for each unit of strike. Returns whether they were."""
    lines = parity.lines(rows)
    if lines:
        slopes, forwards = np.array([(line.discount, line.forward) for _, line in lines]).T
        is_coin = np.median(slopes) < 0.3 and 0.7 < np.median(slopes * forwards) < 1.1
    else:
        value, vol_if_price, _, floor = _clues(rows)
        is_tiny = value < 0.5 and vol_if_price < _LOWEST_VOL / 4
        is_coin = is_tiny and (floor < 0.3 or chain.symbols.is_deribit.all())
    if not is_coin:
        return False
    worth = rows.level.copy()  # of a coin at the expiry
    for expiry, line in (line for line in lines if np.isnan(rows.forward[line[0]]).any()):
        worth[expiry] = rows.forward[expiry] = line.forward
    rows.forward, rows.were_in_coin = rows.level, True
    discount = np.exp(-np.nan_to_num(rows.rate) * rows.maturity)
    rows.discount = np.where(np.isnan(rows.discount), discount, rows.discount)
    rows.scale_quotes(worth * rows.discount)
    done = "The premiums are in coin, or units of the underlying, and are turned into money."
    chain.diagnostics.say(done, is_doubtful=not lines)
    rows.drop(np.isnan(rows.mid), "with no forward")
    return True


def rescale_strikes(chain: Reading, rows: Rows, maybe_prices: bool) -> None:
    """Some vendors store strikes in thousandths. Parity shows it, or else the level does."""
    scale = chain.given.strike_scale
    if scale is None:
        level = rows.level / rows.strike
        clues = [parity.typical_discount(rows) if maybe_prices else np.nan]
        clues += [] if np.isnan(level).all() else [float(np.nanmedian(level))]
        scale = 1000 if any(5e-4 < clue < 2e-3 for clue in clues) else 1
    if scale != 1:
        chain.diagnostics.note(f"Strikes are divided by {scale:g}.")
        rows.strike = rows.strike / scale


def vol_unit(rows: Rows) -> str:
    return "percent" if np.median(rows.mid) > _HIGHEST_VOL else "vol"


def quoted_unit(rows: Rows) -> str:
    """For columns such as Bid and Ask, which may hold either."""
    if 0.5 < parity.typical_discount(rows) < 1.6:
        return "price"
    if np.isnan(rows.strike).all() and np.isnan(rows.forward).all():
        return vol_unit(rows)  # a price would mean nothing without a level
    value, vol_if_price, reach, floor = _clues(rows)
    # Two deviations from the money a price has died out, and a vol has not.
    stays_up = floor > 0.3
    could_be_vols = _LOWEST_VOL < value < 100 * _HIGHEST_VOL and stays_up
    absurd = vol_if_price < _LOWEST_VOL or vol_if_price > _HIGHEST_VOL
    could_be_prices = not (absurd or (stays_up and reach > 2))
    if could_be_vols != could_be_prices:
        return "price" if could_be_prices else vol_unit(rows)
    raise InputError(
        f"{rows.source}: quotes near the money are about {value:.3g}, which could be prices or "
        f"implied vols. Say which: {choices('quoted', 'price', 'vol', 'percent')}."
    )


def _clues(rows: Rows) -> tuple[float, float, float, float]:
    """Typical of the expiries: the quote at the money; its vol, if it is a price; how many of that
    vol's deviations the strikes reach; and the lowest quote over the one at the money."""
    level = rows.level
    k = np.fmax(np.log(rows.strike / level), rows.log_strike)
    clues = []
    for expiry in rows.expiries():
        known = not np.isnan(k[expiry]).any()
        money = expiry[np.argmin(np.abs(k[expiry])) if known else len(expiry) // 2]
        deviation = rows.mid[money] / (0.4 * level[money])  # σ√T, if these are prices
        reach = min(-k[expiry].min(), k[expiry].max()) / deviation
        floor = rows.mid[expiry].min() / rows.mid[money]
        clues.append((rows.mid[money], deviation / rows.maturity[money] ** 0.5, reach, floor))
    value, vol_if_price, reach, floor = np.median(clues, axis=0).tolist()
    return value, vol_if_price, reach, floor
