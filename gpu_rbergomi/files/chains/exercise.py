"""Recognises American options, and takes the premium for early exercise off their prices."""

import numpy as np

from gpu_rbergomi.common.arrays import first_known, take
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import argument, keyword
from gpu_rbergomi.files.chains import forwards, parity
from gpu_rbergomi.files.chains.checks import shown_american
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.files.reading import Reading
from gpu_rbergomi.products.american import AmericanQuotes, implied_market

_SHORTEST_TESTED = 0.05  # years: before that the premium is lost in the spread
_PAIRS_FITTED = 10  # at each expiry
_MARKET = ("spot", "rate", "dividend")


def refuse_unless_allowed(
    chain: Reading, rows: Rows, are_prices: bool, lines: parity.Lines
) -> None:
    """A vendor's vols have the premium taken off already, so only a style column stops them. So
    too for premiums in coin, which are settled in cash at the expiry."""
    if chain.given.american or chain.given.european or chain.given.on_vix:
        return
    evidence = ""
    if any(style.upper().startswith("A") for style in set(chain.columns.text("style")) - {"AM"}):
        evidence = f"as {chain.origin('style')} says"
    elif are_prices and "style" not in chain.columns and not chain.symbols.is_deribit.all():
        evidence = _shown_by_parity(rows, lines) or shown_american(chain)
    if evidence:
        raise InputError(
            f"{chain.source} has American options, {evidence}, but the model prices European ones. "
            f"To take off the premium for early exercise, add {argument('american', True)}, with "
            f"the spot and the rates if you have them. If they are European after all, add "
            f"{argument('european', True)}."
        )


def _shown_by_parity(rows: Rows, lines: parity.Lines) -> str:
    """The premium grows as an option goes into the money, which bends C − P and steepens it."""
    tested = 0
    shown = []
    for expiry, line in lines:
        maturity = rows.maturity[expiry[0]]
        noise = line.discount_error
        if maturity >= _SHORTEST_TESTED and 0.5 < line.discount < 2:
            tested += 1
            is_steep = np.log(line.discount) > 0.025 * maturity + 0.001 + 5 * noise
            if is_steep or abs(line.bend) > 0.004 + 20 * noise:
                shown.append(line.discount)
    if 2 * len(shown) <= tested:
        return ""
    if max(shown) > 1:
        return f"to judge by put-call parity, which gives discounts above 1, up to {max(shown):.4f}"
    return "to judge by put-call parity, which bends where it should be straight"


def make_european(chain: Reading, rows: Rows, lines: parity.Lines) -> None:
    """Fills in the forwards too. Put-call parity holds only once the premium is off."""
    has_rate = not np.isnan(np.fmin(rows.rate, rows.discount)).all()
    if lines and not has_rate and not _shown_by_parity(rows, lines):
        chain.diagnostics.warning(
            "Put-call parity shows no premium for early exercise, so none is taken off. "
            f"Give {keyword('rate')} to have it estimated."
        )
        forwards.fill_forwards(chain, rows, are_prices=True, lines=lines)
        return
    rows.rate = first_known(rows.rate, -np.log(rows.discount) / rows.maturity)
    unknown = [name for name in _MARKET if np.isnan(getattr(rows, name)).all()]
    if lines and unknown and np.isnan(rows.forward).all():
        _fill_in_the_market(chain, rows, lines, unknown)
    forwards.fill_forwards(chain, rows, are_prices=True, lines=[])
    rows.spot = first_known(rows.spot, rows.forward * rows.discount)
    rows.strike = first_known(rows.strike, rows.forward * np.exp(rows.log_strike))
    options = _options(rows)
    premium = options.premium(options.vols())
    rows.bid, rows.ask, rows.mid = rows.bid - premium, rows.ask - premium, rows.mid - premium
    chain.diagnostics.note("The premium for early exercise is taken off, by a binomial tree.")
    time_value = options.time_value(rows.mid)
    rows.drop(~(premium < np.fmax(time_value, 1e-9)), "worth mostly its early exercise")


def _options(rows: Rows) -> AmericanQuotes:
    is_call = (rows.kind == "call") | ((rows.kind == "otm") & (rows.strike > rows.forward))
    terms = rows.maturity, rows.strike, is_call, rows.spot, rows.forward, rows.discount
    return AmericanQuotes(rows.mid, *terms)


def _fill_in_the_market(
    chain: Reading, rows: Rows, lines: parity.Lines, unknown: list[str]
) -> None:
    """With no dividend given, each expiry gets the forward that its own prices show, as dividends
    come in lumps."""
    pairs = (np.array(parity.pairs(rows, expiry)) for expiry, _ in lines)
    shares = np.linspace(0.15, 0.85, _PAIRS_FITTED)
    calls, puts = np.hstack(
        [pair[:, np.unique((shares * pair.shape[1]).astype(int))] for pair in pairs]
    )
    known = {name: getattr(rows, name)[calls] for name in _MARKET if name not in unknown}
    implied, gaps = implied_market(
        take(_options(rows), calls), take(_options(rows), puts), known, lines[0][1].forward
    )
    for name, value in implied.items():
        setattr(rows, name, np.full(len(rows.mid), value))
    rows.discount = np.exp(-rows.rate * rows.maturity)
    rows.forward = rows.spot * np.exp(-rows.dividend * rows.maturity) / rows.discount
    for maturity in np.unique(rows.maturity[calls]) if "dividend" in unknown else ():
        rows.forward[rows.maturity == maturity] += np.median(gaps[rows.maturity[calls] == maturity])
    fitted = ", ".join(f"{name} {value:.5g}" for name, value in implied.items())
    line = f"Calls and puts agree best with {fitted}, which the premium is worked out from."
    chain.diagnostics.say(line, is_doubtful="rate" in unknown)
