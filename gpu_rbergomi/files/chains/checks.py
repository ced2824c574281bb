"""Checks that a chain is on one underlying, and that its values make sense together."""

import numpy as np

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import argument, either, keyword
from gpu_rbergomi.files.chains import parity
from gpu_rbergomi.files.chains.quotes import Quotes
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.files.chains.smiles import NO_VOL, STRAY
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.files.symbols import VIX_ROOTS, stems, ticker

_STEP_AT_THE_MONEY = 0.05  # of the vol
# The US funds and shares whose options trade the most. Others are told by their prices.
_AMERICAN = """SPY QQQ IWM DIA EEM EFA FXI GLD SLV GDX USO TLT HYG XLF XLE TQQQ VXX UVXY OEX
    AAPL AMD AMZN GOOG GOOGL META MSFT NFLX NVDA TSLA"""


def check_sides(chain: Reading, rows: Rows) -> None:
    """A call's price falls as the strike rises, and a put's rises."""
    right = wrong = 0
    for expiry in rows.expiries():
        for kind, way in ("call", -1), ("put", 1):
            of_kind = expiry[rows.kind[expiry] == kind]
            steps = way * np.diff(
                rows.mid[of_kind[np.argsort(rows.strike[of_kind], kind="stable")]]
            )
            right, wrong = right + np.sum(steps > 0), wrong + np.sum(steps < 0)
    if wrong < 5 + 9 * right or np.isnan(rows.strike).any():
        return
    if not chain.sides_are_assumed:
        raise InputError(
            f"{chain.source}: by {chain.origin('kind')}, calls would cost more as the strike "
            "rises, or puts less. The kinds are the wrong way round."
        )
    rows.kind = np.where(rows.kind == "call", "put", "call")
    chain.diagnostics.note("The puts are on the left, as their prices show.")


def check_one_forward(chain: Reading, lines: parity.Lines) -> None:
    scatter = [line.scatter / abs(line.forward) for _, line in lines]
    if scatter and np.median(scatter) > 0.05:
        raise InputError(
            f"{chain.source}: by put-call parity, the strikes of one expiry give forwards that are "
            f"{np.median(scatter):.0%} apart. The file may hold several underlyings. Keep one."
        )


def check_strikes(chain: Reading, rows: Rows) -> None:
    ratios = (rows.strike / rows.forward)[~np.isnan(rows.strike + rows.forward)]
    if len(ratios) and not 0.02 < (typical := np.median(ratios)) < 50:
        raise InputError(
            f"{chain.source}: the strikes are about {typical:.3g} times the forward, so one is in "
            f"another unit. Say what to divide the strikes by with {keyword('strike_scale')}."
        )


def check_smiles(chain: Reading, quotes: Quotes, are_prices: bool) -> None:
    if are_prices and (lost := quotes.dropped.get(NO_VOL, 0)) > len(quotes):
        line = (
            f"{lost:,} of {lost + len(quotes):,} prices have no implied vol, being below their "
            "intrinsic value. The forwards, the rates or the kinds are probably wrong."
        )
        if lost > 5 * len(quotes):
            raise InputError(f"{chain.source}: {line}")
        chain.diagnostics.warning(line)
    if quotes.dropped.get(STRAY, 0) > len(quotes) / 2:
        cause = "The forwards may be wrong." if are_prices else "They may be volumes, and not vols."
        chain.diagnostics.warning(f"Many quotes are far off any smile. {cause}")
    floors = [quotes.mid[at].min() / np.median(quotes.mid[at]) for _, at in quotes.expiries()]
    if not are_prices and np.median(floors) < 0.3:
        chain.diagnostics.warning(
            "The quotes are read as vols, but die away in a wing as prices do. If they are prices, "
            f"add {argument('quoted', 'price')}."
        )
    levels, skews, steps = np.array([_shape(quotes, where) for _, where in quotes.expiries()]).T
    step = float(np.nanmedian(steps)) if are_prices and not np.isnan(steps).all() else 0
    if abs(step) > _STEP_AT_THE_MONEY:
        chain.diagnostics.warning(
            f"Vols step by {step:.0%} of themselves at the forward, from puts to calls. The "
            "forwards are probably wrong: check them, or the spot and rates that gave them."
        )
    is_like_vix = (skews > 0.15).mean() > 0.6 and levels.min() > 0.3 and levels[0] >= levels[-1]
    is_like_vix &= not chain.given.on_vix
    if is_like_vix and levels[0] > 0.5 and not (np.abs(quotes.forward - 50) > 42).any():
        chain.diagnostics.warning(
            "These look like options on the VIX: their vols are high, rise with the strike and do "
            "not rise with the maturity. This fit is to options on a price."
        )


def _shape(quotes: Quotes, where: slice) -> tuple[float, float, float]:
    """The vol at the money; its rise from a deviation below to one above; and the step between the
    lines that the two wings draw to the money. The last two are shares of the first."""
    k, vol = quotes.log_strike[where], quotes.mid[where]
    level = float(np.interp(0, k, vol))
    deviation = level * np.sqrt(quotes.maturity[where.start])
    below, above = np.interp([-deviation, deviation], k, vol)
    step = np.nan
    money = int(np.searchsorted(k, 0, side="right"))
    if 2 <= money <= len(k) - 2 and k[money + 1] - k[money - 2] < 3 * deviation:
        slopes = np.diff(vol[money - 2 : money + 2]) / np.diff(k[money - 2 : money + 2])
        step = (slopes[1] - (slopes[0] + slopes[2]) / 2) * (k[money] - k[money - 1]) / level
    return level, (above - below) / level, step


def _names(chain: Reading) -> tuple[set[str], set[str]]:
    """Of the underlyings, and of the roots."""
    names = {
        name for name in map(ticker, set(chain.columns.text("underlying"))) if name[:1].isalpha()
    }
    return names, set(chain.roots.tolist()) - {""}


def refuse_others(chain: Reading) -> None:
    names, own_roots = _names(chain)
    several = max(stems(names), stems(own_roots), key=len)
    if len(several) > 1:
        raise InputError(
            f"{chain.source} has options on {', '.join(several[:8])}, but a model fits one "
            "underlying. Keep the rows of one."
        )
    is_vix = bool((names | own_roots) & VIX_ROOTS)
    if is_vix and not chain.given.on_vix:
        way_out = either(
            shell="--vix FILE", python="calibrate(vix=...), or read_quotes(on_vix=True)"
        )
        raise InputError(
            f"{chain.source} has options on the VIX, but this fit is to options on a price. To fit "
            f"them beside those, use {way_out}."
        )
    if several and chain.given.on_vix and not is_vix:
        raise InputError(f"{chain.source} has options on {several[0]}, and not on the VIX.")


def shown_american(chain: Reading) -> str:
    """The evidence, if there is any."""
    american = set.union(*_names(chain)) & set(_AMERICAN.split())
    return f"as those listed on {min(american)} are" if american else ""
