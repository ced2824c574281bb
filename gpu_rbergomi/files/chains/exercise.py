"""Recognises American options, and takes the premium for early exercise off their prices."""

import numpy as np

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import argument, keyword
from gpu_rbergomi.files.chains import forwards, parity
from gpu_rbergomi.files.chains.chain import Chain
from gpu_rbergomi.files.chains.checks import shown_american
from gpu_rbergomi.files.chains.rows import Rows
from gpu_rbergomi.products.american import early_exercise_premium

_SHORTEST_TESTED = 0.05  # years: before that the premium is lost in the spread
_PAIRS_FITTED = 10  # at each expiry
_PASSES = 4
_MARKET = ("spot", "rate", "dividend")


def refuse_unless_allowed(chain: Chain, rows: Rows, are_prices: bool, lines: parity.Lines) -> None:
    """A vendor's vols have the premium taken off already, so only a style column stops them."""
    if chain.given.american or chain.given.european or chain.given.on_vix:
        return
    evidence = ""
    if any(style.upper().startswith("A") for style in set(chain.columns.text("style")) - {"AM"}):
        evidence = f"as {chain.origin('style')} says"
    elif are_prices and "style" not in chain.columns:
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
    tested, shown = 0, []
    for expiry, line in lines:
        maturity, noise = rows.maturity[expiry[0]], line.discount_error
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


def make_european(chain: Chain, rows: Rows, lines: parity.Lines) -> None:
    """Fills in the forwards too. Put-call parity holds only once the premium is off."""
    has_rate = not np.isnan(np.fmin(rows.rate, rows.discount)).all()
    if lines and not has_rate and not _shown_by_parity(rows, lines):
        chain.remarks.doubt(
            "Put-call parity shows no premium for early exercise, so none is taken off. "
            f"Give {keyword('rate')} to have it estimated."
        )
        forwards.fill_forwards(chain, rows, are_prices=True, lines=lines)
        return
    rows.rate = np.where(np.isnan(rows.rate), -np.log(rows.discount) / rows.maturity, rows.rate)
    unknown = [name for name in _MARKET if np.isnan(getattr(rows, name)).all()]
    if lines and unknown and np.isnan(rows.forward).all():
        _fit_market(chain, rows, lines, unknown)
    forwards.fill_forwards(chain, rows, are_prices=True, lines=[])
    rows.spot = np.where(np.isnan(rows.spot), rows.forward * rows.discount, rows.spot)
    rows.strike = np.where(
        np.isnan(rows.strike), rows.forward * np.exp(rows.log_strike), rows.strike
    )

    premium = _premiums(rows)[1]
    rows.bid, rows.ask, rows.mid = rows.bid - premium, rows.ask - premium, rows.mid - premium
    chain.remarks.note("The premium for early exercise is taken off, by a binomial tree.")
    time_value = rows.mid - rows.discount * np.maximum(
        _sign(rows) * (rows.forward - rows.strike), 0
    )
    rows.drop(~(premium < np.fmax(time_value, 1e-9)), "worth mostly its early exercise")


def _sign(rows: Rows) -> Floats:
    is_otm_call = (rows.kind == "otm") & (rows.strike > rows.forward)
    return np.where((rows.kind == "call") | is_otm_call, 1.0, -1.0)


def _premium_at(rows: Rows, vol: Floats) -> Floats:
    terms = rows.maturity, rows.strike, _sign(rows) > 0, rows.spot, rows.forward, rows.discount
    return early_exercise_premium(np.clip(np.nan_to_num(vol), 0.005, 5), *terms)


def _premiums(rows: Rows, passes: int = _PASSES) -> tuple[Floats, Floats]:
    """The vol at which the tree gives each price, and the premium there."""
    premium = np.zeros(len(rows.mid))
    for _ in range(passes):
        vol = rows.vols(rows.mid - premium)
        premium = _premium_at(rows, vol)
    return vol, premium


def _fit_market(chain: Chain, rows: Rows, lines: parity.Lines, unknown: list[str]) -> None:
    """The spot and rates under which the corrected prices obey parity. With no dividend given, each
    expiry then gets the forward that its own prices show, as dividends come in lumps."""
    from scipy.optimize import least_squares

    chosen = []
    for expiry, _ in lines:
        pairs = np.array(parity.pairs(rows, expiry))
        some = (np.linspace(0.15, 0.85, _PAIRS_FITTED) * pairs.shape[1]).astype(int)
        chosen.append(pairs[:, np.unique(some)])
    calls, puts = map(rows.only, np.hstack(chosen))
    scale = {"spot": lines[0][1].forward, "rate": 1.0, "dividend": 1.0}

    def put_in(found: Floats, *targets: Rows) -> None:
        for each in targets:
            for name, value in zip(unknown, found, strict=True):
                setattr(each, name, np.full(len(each.mid), value * scale[name]))
            each.discount = np.exp(-each.rate * each.maturity)
            each.forward = each.spot * np.exp(-each.dividend * each.maturity) / each.discount

    def misses(found: Floats) -> Floats:
        put_in(found, calls, puts)
        return np.asarray(_forward_gaps(calls, puts) / scale["spot"] / np.sqrt(calls.maturity))

    start = [{"spot": 1.0, "rate": 0.03, "dividend": 0.01}[name] for name in unknown]
    found = least_squares(misses, start, loss="soft_l1", f_scale=1e-3).x
    put_in(found, rows, calls, puts)
    gaps = _forward_gaps(calls, puts)
    for maturity in np.unique(calls.maturity) if "dividend" in unknown else ():
        rows.forward[rows.maturity == maturity] += np.median(gaps[calls.maturity == maturity])
    fitted = ", ".join(f"{name} {getattr(rows, name)[0]:.5g}" for name in unknown)
    line = f"Calls and puts agree best with {fitted}, which the premium is worked out from."
    chain.remarks.doubt(line) if "rate" in unknown else chain.remarks.note(line)


def _forward_gaps(calls: Rows, puts: Rows) -> Floats:
    """The forward that each pair shows, less the one assumed. Both take the vol of the side that is
    out of the money."""
    vol = np.where(calls.strike > calls.forward, _premiums(calls, 2)[0], _premiums(puts, 2)[0])
    call, put = (each.mid - _premium_at(each, vol) for each in (calls, puts))
    return calls.strike + (call - put) / calls.discount - calls.forward
