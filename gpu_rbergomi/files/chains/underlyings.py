"""What a chain's options are on."""

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import either
from gpu_rbergomi.files.chains.chain import Chain
from gpu_rbergomi.files.terms.symbols import VIX_ROOTS, stems, ticker

# The US funds and shares whose options trade the most. Others are told by their prices.
_AMERICAN = """SPY QQQ IWM DIA EEM EFA FXI GLD SLV GDX USO TLT HYG XLF XLE TQQQ VXX UVXY OEX
    AAPL AMD AMZN GOOG GOOGL META MSFT NFLX NVDA TSLA"""


def _names(chain: Chain) -> tuple[set[str], set[str]]:
    """Of the underlyings, and of the roots."""
    names = {
        name for name in map(ticker, set(chain.columns.text("underlying"))) if name[:1].isalpha()
    }
    return names, set(chain.roots.tolist()) - {""}


def refuse_others(chain: Chain) -> None:
    names, own_roots = _names(chain)
    if len(several := max(stems(names), stems(own_roots), key=len)) > 1:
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


def shown_american(chain: Chain) -> str:
    """The evidence, if there is any."""
    found = set.union(*_names(chain)) & set(_AMERICAN.split())
    return f"as those listed on {min(found)} are" if found else ""
