"""Futures and options on the VIX, as instruments along a path."""

from dataclasses import KW_ONLY, dataclass

from gpu_rbergomi.common.options import checked_option
from gpu_rbergomi.common.rules import checked_choice, checked_number

DEFAULT_WINDOW = 30 / 365


@dataclass(frozen=True)
class VixFuture:
    """The VIX at the maturity, as a decimal. It looks `window` years ahead."""

    maturity: float
    _: KW_ONLY
    window: float = DEFAULT_WINDOW

    def __post_init__(self) -> None:
        vars(self)["maturity"] = checked_number("maturity", self.maturity)
        vars(self)["window"] = checked_option("window", self.window)


@dataclass(frozen=True)
class VixOption(VixFuture):
    """A call or a put on that. The strike is a decimal too."""

    strike: float
    kind: str = "call"

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["strike"] = checked_number("strike", self.strike, "vix_strike")
        vars(self)["kind"] = checked_choice("kind", self.kind, ("call", "put"))
