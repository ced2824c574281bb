"""The level of the index in the title of a Cboe download, and what it shows of the quotes."""

import datetime
from dataclasses import replace

import numpy as np

from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.times import downloaded, quoted_on
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.products.market import Market
from gpu_rbergomi.tables.numbers import read_number

# An index closes a quarter of an hour before its options do, and may move by this much meanwhile.
_SAME_TIME, _SAME_INDEX = 0.005, 0.15


def spot_in_title(chain: Reading) -> float | None:
    """Its first row has the name, the last level and the change."""
    row = next((row for row in chain.columns.table.above if any(row)), ())
    if len(row) < 3 or not downloaded(chain):
        return None
    level = read_number(row[1].removeprefix("Last:").strip(), ".")
    return level if level and level > 0 else None


def gap_to_title(chain: Reading, quotes: Quotes) -> float:
    """Of the spot that the forwards lead back to, in its logarithm. NaN if either is not known."""
    level = spot_in_title(chain)
    if not level or np.isnan(quotes.forward).all():
        return np.nan
    discounted = replace(quotes, spot=None, discount=np.nan_to_num(quotes.discount, nan=1))
    return abs(float(np.log(Market.from_quotes(discounted).spot / level)))


def with_spot_of_title(chain: Reading, quotes: Quotes) -> Quotes:
    """If they have none of their own, and were made at that level."""
    if quotes.spot or not gap_to_title(chain, quotes) <= _SAME_TIME:
        return quotes
    return replace(quotes, spot=spot_in_title(chain))


def day_of_live_quotes(chain: Reading, quotes: Quotes) -> datetime.date | None:
    """Before the open the title still has the last close. Quotes that have moved away from it are
    of the night's trading, and so of the day of the download."""
    download = downloaded(chain)
    if not download or chain.given.date or len(quoted_on(chain)[1]):
        return None
    day, is_before_the_open = download
    has_moved = _SAME_TIME < gap_to_title(chain, quotes) < _SAME_INDEX
    return day if is_before_the_open and day.weekday() < 5 and has_moved else None
