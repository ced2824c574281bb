"""A chain's rows as numbers, from which the unusable are dropped and counted."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, fields

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.common.arrays import Floats, Integers, first_known
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import code_as, column_as
from gpu_rbergomi.files.chains.grids import read_delta
from gpu_rbergomi.files.contents import kinds
from gpu_rbergomi.files.rates import Rates, read_rates
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.vocabulary import Trust
from gpu_rbergomi.products.european import log_ratio
from gpu_rbergomi.products.inversion import invert
from gpu_rbergomi.tables.samples import values

# The columns that may hold the quotes, the most trusted first. Vendors' own vols come after
# any prices that are live, because each vendor inverts with a forward of its own.
_QUOTE_COLUMNS = (("bid", "ask"), ("bid_vol", "ask_vol"), ("mid",), ("mid_vol",), ("last",))
_LAST = _QUOTE_COLUMNS[-1]
_RISK_REVERSAL = re.compile(r"(?<![a-z])rr(?![a-z])|risk.?rev", re.IGNORECASE)


@dataclass
class Rows(Rates):
    """NaN or blank where the file gives nothing. Bid, ask and mid are as quoted: prices or vols."""

    source: str
    place: Integers
    """Among the rows of the table."""
    root: NDArray[np.str_]
    kind: NDArray[np.str_]
    strike: Floats
    log_strike: Floats
    moneyness: Floats
    """The strike over the spot."""
    delta: Floats
    bid: Floats
    ask: Floats
    mid: Floats
    idle_days: Floats
    """From the row's last trade to the latest in the file."""
    time: Floats
    """Of the quote, as a share of the day."""
    were_in_coin: bool = field(default=False, init=False)
    dropped: Counter[str] = field(default_factory=Counter, init=False)

    def drop(self, unwanted: NDArray[np.bool_], reason: str) -> None:
        if not unwanted.any():
            return
        self.dropped[reason] += int(unwanted.sum())
        if unwanted.all():
            counts = ", ".join(f"{count:,} {why}" for why, count in self.dropped.items())
            raise InputError(f"{self.source} has no usable quote. Dropped: {counts}.")
        for member in fields(self):
            values = getattr(self, member.name)
            if isinstance(values, np.ndarray):
                setattr(self, member.name, values[~unwanted])

    def scale_quotes(self, factor: Floats | float) -> None:
        self.bid, self.ask, self.mid = self.bid * factor, self.ask * factor, self.mid * factor

    @property
    def level(self) -> Floats:
        """The forward, or else the spot."""
        return first_known(self.forward, self.spot)

    def vols(self, prices: Floats) -> Floats:
        """NaN where a price has none."""
        k = np.where(np.isnan(self.strike), self.log_strike, log_ratio(self.strike, self.forward))
        side = np.select([self.kind == "call", self.kind == "put"], [1.0, -1.0], 0.0)
        unit_price = prices / (self.discount * self.forward) - np.maximum(-side * np.expm1(k), 0)
        return invert(np.nan_to_num(unit_price), self.maturity, k).vol

    def expiries(self) -> Iterator[NDArray[np.intp]]:
        """The rows of each maturity."""
        order = np.argsort(self.maturity, kind="stable")
        return iter(np.split(order, np.flatnonzero(np.diff(self.maturity[order])) + 1))


def quote_meanings(chain: Reading) -> tuple[str, ...]:
    columns = chain.columns
    present = [
        meanings for meanings in _QUOTE_COLUMNS if all(meaning in columns for meaning in meanings)
    ]
    if not present:
        needs = "quotes: it needs bid and ask, price or implied_vol columns, or a grid of vols"
        advice = " Turn risk reversals and butterflies into vols by delta, such as 25DP and 25DC."
        has_flies = any(map(_RISK_REVERSAL.search, chain.layout.table.header))
        raise chain.layout.lacks(needs, "mid", "mid_vol", advice=advice if has_flies else "")
    if "forward" in columns or not ({"strike", "symbol"} & columns.fields.keys()):
        # Vols need nothing more here, so they come before prices under a doubtful name.
        present.sort(key=lambda r: r == _LAST or chain.origins[r[0]][0].label.trust != Trust.SURE)

    def filled(meanings: tuple[str, ...]) -> float:
        samples = [columns.table.sample(columns.fields[meaning].place) for meaning in meanings]
        least = 1e-3 * meanings[0].endswith("_vol")
        return min(float((values(cells) > least).sum() / max(len(cells), 1)) for cells in samples)

    chosen = present[0]
    if filled(chosen) < 0.1:
        # Out of hours a vendor's vols are made from the empty quotes, and are worth no more.
        others = sorted(present[1:], key=lambda meanings: meanings[0].endswith("_vol"))
        if better := next((meanings for meanings in others if filled(meanings) > 0.3), None):
            chain.diagnostics.warning(
                f"{columns.heading(chosen[0])} is nearly all zeros, so "
                f"{columns.heading(better[0])} is used."
            )
            chosen = better
    if chosen == _LAST:
        chain.diagnostics.warning(
            f"The quotes are last prices, from {columns.heading('last')}, and may be stale."
        )
    return chosen


def usable_rows(
    chain: Reading, meanings: tuple[str, ...], maturity: Floats, root: NDArray[np.str_]
) -> Rows:
    columns = chain.columns
    quotes = [columns.numbers(meaning) for meaning in meanings]
    bid, ask = quotes if len(quotes) == 2 else np.full((2, len(columns)), np.nan)
    traded = columns.days("last_trade")
    rows = Rows(
        source=chain.source,
        place=np.arange(len(columns)),
        root=root,
        kind=_kinds(chain),
        bid=bid,
        ask=ask,
        mid=np.mean(quotes, axis=0),
        idle_days=np.fmax.reduce(traded) - traded,
        time=columns.times_of_day("time" if "time" in columns else "date"),
        **_strikes(chain),
        **vars(_rates(chain, maturity)),
    )
    columns.raise_ambiguities()
    rows.drop(~(rows.maturity <= 100), "with no expiry")
    rows.drop(rows.maturity <= 0, "expired")
    strikes = np.array([rows.strike, rows.log_strike, rows.moneyness, rows.delta])
    rows.drop(np.isnan(strikes).all(axis=0) | (rows.moneyness <= 0), "with no strike")
    if len(quotes) == 2:  # a zero means that there is none
        rows.drop(~(rows.bid > 0), "with no bid")
        rows.drop(~(rows.ask > 0), "with no ask")
        rows.drop(rows.bid > rows.ask, "crossed")
    rows.drop(~(rows.mid > 0), "with no quote")
    if meanings == _LAST and (rows.idle_days == 0).mean() > 1 / 3:
        rows.drop(rows.idle_days > 0, "last traded on an earlier day")
    return rows


def _rates(chain: Reading, maturity: Floats) -> Rates:
    columns = chain.columns
    for meaning in "rate", "dividend", "discount":
        earlier = columns.faults
        columns.faults = {}
        if np.isnan(columns.numbers(meaning)).all():
            columns.raise_faults()  # to pass over these would move every forward
        columns.faults |= earlier
    rates = read_rates(chain, maturity)
    if chain.symbols.is_deribit.all() and "forward" not in columns:
        rates.forward = rates.spot.copy()  # its underlying is each expiry's future
    return rates


def _kinds(chain: Reading) -> NDArray[np.str_]:
    columns, of_symbol = chain.columns, chain.symbols.kind
    cells = columns.words("kind")
    kind = kinds(columns.text("kind"))
    if chain.sides_are_assumed:
        kind = np.where(of_symbol != "", of_symbol, kind)
    kind = np.where(kind != "", kind, np.where(of_symbol != "", of_symbol, chain.given.kind or ""))
    unread = (kind == "") & (cells != "")
    if unread.mean() > 0.2:  # a few are dropped, but this many are a spelling that is not known
        row = int(np.argmax(unread))
        raise InputError(
            f"{columns.table.where(row)}: the kind is {str(cells[row])!r} in "
            f"{chain.origin('kind')}, but must be call, put, C or P. If that is a code, add "
            f"{code_as(columns.heading('kind'), 'call')} and the same for put."
        )
    if ((kind != of_symbol) & (of_symbol != "")).any():
        chain.diagnostics.warning(
            f"Some symbols disagree with {chain.origin('kind')}, which is used."
        )
    return kind


def _strikes(chain: Reading) -> dict[str, Floats]:
    """Of strikes, log-strikes, moneyness and deltas, only the first that the file has is used."""
    columns = chain.columns
    meanings = "strike", "log_strike", "moneyness", "delta"
    strikes = {meaning: np.full(len(columns), np.nan) for meaning in meanings}
    if "log_strike" in columns:
        return strikes | {"log_strike": columns.numbers("log_strike")}
    if "strike" in columns:
        if any(re.match(r"-[\d.,]", cell) for cell in columns.text("strike")):
            raise InputError(
                f"{chain.source} has negative strikes. If they are log-strikes, add "
                f"{column_as('log_strike', columns.heading('strike'))}."
            )
        if not all(cell.endswith("%") for cell in columns.text("strike") if cell):
            return strikes | {"strike": columns.numbers("strike")}
        return strikes | {"moneyness": columns.numbers("strike")}
    if not np.isnan(chain.symbols.strike).all():
        return strikes | {"strike": chain.symbols.strike}
    for meaning in "forward_moneyness", "moneyness":
        if meaning in columns:
            ratio = columns.ratios(meaning)
            ratio[ratio <= 0] = np.nan
            return strikes | (
                {meaning: ratio} if meaning == "moneyness" else {"log_strike": np.log(ratio)}
            )
    if "delta" in columns:
        labelled = np.array(list(map(read_delta, columns.text("delta"))), float)
        return strikes | {"delta": np.where(np.isnan(labelled), columns.numbers("delta"), labelled)}
    raise chain.layout.lacks("strike, log_strike or delta column", "strike", "log_strike", "symbol")
