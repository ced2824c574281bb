"""Each option of a call, once: how it is checked, and how it reads as a flag.

The public functions spell out their signatures and defaults, and the commands take both from there.
"""

import inspect
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

from gpu_rbergomi.common.errors import UnknownKeywordError
from gpu_rbergomi.common.rules import checked_choice, checked_count, checked_number, did_you_mean
from gpu_rbergomi.common.wording import named

MOST_PATHS = 10**11  # a scramble has 2^32 points
MOST_STEPS = 2**16


class OptionSpec(NamedTuple):
    takes: Any
    """The type of the flag's value."""
    metavar: str | None
    help: str
    valid: str | range | Sequence[str] = ""
    """A rule, a range of whole numbers, or the choices. Empty if what takes it knows them best."""


def _number(metavar: str, text: str, rule: str = "") -> OptionSpec:
    return OptionSpec(float, metavar, text, rule)


def _count(text: str, low: int, high: int, takes: type = int) -> OptionSpec:
    return OptionSpec(takes, "N", text, range(low, high + 1))


def _word(metavar: str, text: str, choices: str = "") -> OptionSpec:
    return OptionSpec(str, metavar, text, choices.split())


def _file(text: str) -> OptionSpec:
    return OptionSpec(Path, "FILE", text)


def _switch(text: str) -> OptionSpec:
    return OptionSpec(bool, None, text)


_MODEL = {
    "model": _file("A model file, such as calibrate -o writes. For a book, it may be a basket's."),
    "hurst": _number("H", "The Hurst exponent, in (0, 0.5]. The lower, the rougher.", "hurst"),
    "eta": _number("E", "The volatility of variance, such as 1.9.", "eta"),
    "rho": _number("R", "The correlation of the price with its vol, in [-1, 1].", "rho"),
    "xi": _number("X", "A flat forward variance: 0.04 for a vol of 20%.", "xi"),
}
_MARKET = {
    "market": _file("An option chain, or what --save-market wrote, for the date and the forwards."),
    "spot": _number("S", "The underlying's price today, if the file gives no forward.", "spot"),
    "rate": _number("R", "The interest rate, continuously compounded: 0.04 for 4%.", "rate"),
    "dividend": _number("Q", "The dividend yield: 0.013 for 1.3%.", "dividend"),
    "history": _file("A table of dates and closes, for the past fixings of live deals."),
    "calendar": _word(
        "NAME", "The trading days: an exchange, such as XNYS, or a file of holidays."
    ),
}
_CONTRACTS = {
    "maturity": OptionSpec(list[float], "T", "The time to expiry, in years. It may be repeated."),
    "strike": OptionSpec(list[float], "K", "A strike: 0.2 for a VIX of 20. It may be repeated."),
    "window": _number("YEARS", "How far the VIX looks ahead: 30 days unless given.", "maturity"),
    "dates": _word("LIST", "Keep the paths only at these years, such as 0.5,1, with less bias."),
    "keep": _word("LIST", "The arrays to save. There are also dw1, dw2 and expected_variance."),
    "antithetic": _switch("Follow each path by its mirror image."),
}
_RISK = {
    "greeks": _switch("Add each option's Greeks, with their errors."),
    "hedge_horizon": _number(
        "YEARS", "How long hedge_delta's hedge is held. Default: an instant.", "maturity_limit"
    ),
    "greek_tol": _number(
        "X", "Add paths until each total Greek is known to this share of its size.", "greek_tol"
    ),
    "market_risk": _switch("Add the risks to the quoted vols, the rates and the dividends."),
    "spot_shocks": _word("LIST", "The moves of the spot to try: -0.1,0,0.1 is 10% each way."),
    "vol_shocks": _word("LIST", "The parallel moves of the vol to try: 0.05 is five vol points."),
    "buckets": _word("LIST", "Split vega at these years. Default: 1, 3, 6, 12 and 24 months."),
}
_FIT = {
    "family": _word("NAME", "rough_bergomi (the default), shifted, two_factor, mixed or quintic."),
    "vix": _file("Fit this chain of the same day's VIX options too."),
    "vix_weight": _number("X", "How much a misfit in the VIX's vols counts.", "fit_weight"),
    "future_weight": _number("X", "How much a misfit in its futures counts.", "fit_weight"),
    "initial": _file("A saved model to start from, such as yesterday's."),
    "leverage": _switch("Fit a local factor on the vol too, which gives back the quotes."),
    "fit_curve": _switch("Match the vols at the money, or keep the curve of the variance swaps."),
    "min_delta": _number("X", "Fit only quotes between this delta and 1 minus it.", "min_delta"),
    "min_maturity": _number("T", "The shortest maturity to fit, in years.", "maturity_limit"),
    "max_maturity": _number("T", "The longest maturity to fit, in years.", "maturity_limit"),
}
_ACCURACY = {
    "tol": _number(
        "T",
        "Keep each implied vol within this of the model's, with 95% confidence. For an exotic it "
        "bounds the price, as a share of the spot. Default: 0.001.",
        "tol",
    ),
    "price_tol": _number(
        "T", "Also accept a price known to this share of the forward.", "price_tol"
    ),
    "paths": _count("Simulate this many paths, instead of working to --tol.", 2, MOST_PATHS, float),
    "max_paths": _count("The most paths for --tol. Default: 16777216.", 2, MOST_PATHS, float),
    "steps": _count("Use the paper's scheme on N steps, whose bias is not shown.", 1, MOST_STEPS),
    "max_steps": _count("Refine the grid to at most N steps. Default: 4096.", 128, MOST_STEPS),
}
_METHOD = {
    "estimator": _word("NAME", "auto, or base, antithetic, conditional, controlled or mixed."),
    "backend": _word("NAME", "cupy (a GPU), native or numpy. auto is the fastest that works."),
    "convolution": _word("NAME", "fft or recursive, which agree.", "auto fft recursive"),
    "dtype": _word("NAME", "The paths' precision: float32 (usual) or float64.", "float32 float64"),
    "seed": _count(
        "Chooses the random numbers. The same seed gives the same answer.", 0, 2**64 - 1
    ),
    "threads": _count("How many threads to use on the CPU. Default: one for each core.", 1, 1024),
    "devices": _word("LIST", "The GPUs to use: a list such as 0,1, or all."),
    "scheduler": _word("ADDRESS", "Run on the Dask cluster whose scheduler has this address."),
}
_FILES = {
    "date": _word("D", "The valuation date, such as 2027-03-19."),
    "expiry": _word("D", "The expiry date, for a file that has one expiry and does not name it."),
    "kind": _word("SIDE", "call, put, or otm for whichever is out of the money.", "call put otm"),
    "quoted": _word("UNIT", "The quotes are: price, vol (0.2) or percent.", "price vol percent"),
    "time_unit": _word("UNIT", "Whether the file's maturities are years or days.", "years days"),
    "strike_scale": _number("X", "Divide the strikes by this, such as 1000.", "strike"),
    "delta_convention": _word("D", "The d of strike_delta: d_plus or d_minus.", "d_plus d_minus"),
    "american": _switch("The options are American: take off the premium for early exercise."),
    "european": _switch("The options are European, even if they look American."),
    "column": OptionSpec(
        list[str],
        "MEANING=HEADER",
        "Say what a column holds, as in dividend=Yld, or set it aside with ignore=HEADER. It may "
        "be repeated.",
    ),
    "code": OptionSpec(
        list[str],
        "HEADER:CODE=WORD",
        "Say what a code in a column stands for, as in Side:1=buy. It may be repeated.",
    ),
    "strict": _switch("Stop with an error at any assumption that would get a warning."),
    "sheet": OptionSpec(list[str], "NAME", "The sheet or zipped file to read. It may be repeated."),
    "decimal": _word("MARK", "point or comma, if 4.100 could mean two things.", "point comma . ,"),
    "date_order": _word("ORDER", "dmy or mdy, if 03/04/2027 could mean two days.", "dmy mdy"),
    "encoding": _word("NAME", "The file's text encoding, such as cp1251, if it is not Unicode."),
}
_OUTPUTS = {
    "output": _file("Save as .csv, .tsv, .parquet, .xlsx or .jsonl. A dash is standard output."),
    "report": _file("Save the errors and the fit at each quote, as JSON."),
    "save_market": _file("Save the chain's date, forwards and discounts, for use as --market."),
    "plot": _file("Save a picture of the results as .png, .svg or .pdf."),
    "provenance": _file("Save what made the results, as JSON: the options and each input's hash."),
    "verbatim": _switch("In CSV, put no apostrophe before text that a spreadsheet would run."),
}
PANELS = {"Outputs": _OUTPUTS, "Contracts": _CONTRACTS, "Model": _MODEL, "Fit": _FIT, "Risk": _RISK}
PANELS |= {"Market": _MARKET, "Accuracy": _ACCURACY, "Method": _METHOD, "Files": _FILES}
"""As `--help` groups them."""
OPTIONS = {name: spec for panel in PANELS.values() for name, spec in panel.items()}


def checked_option(name: str, value: object) -> Any:
    valid = OPTIONS[name].valid
    if isinstance(valid, range):
        return checked_count(named(name), value, valid.start, valid.stop - 1)
    if isinstance(valid, str) and valid:
        return checked_number(named(name), value, valid)
    return checked_choice(named(name), value, valid) if valid else value


def checked_options(**given: object) -> dict[str, Any]:
    """Those that are not None."""
    return {name: checked_option(name, v) for name, v in given.items() if v is not None}


@cache
def keywords_of(function: Callable[..., object]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [parameter.name for parameter in parameters if parameter.kind == parameter.KEYWORD_ONLY]


def check_keywords(
    given: Iterable[str], *functions: Callable[..., object], also: Iterable[str] = ()
) -> None:
    """The first function is the one that the user called. It passes keywords to the others."""
    known = [name for function in functions for name in keywords_of(function)] + [*also]
    for name in given:
        if name not in known:
            advice = did_you_mean(name, known)
            raise UnknownKeywordError(
                f"{functions[0].__name__}() got an unknown keyword, {name!r}.{advice}"
            )


def taken_by(
    taker: Callable[..., object] | Iterable[str], options: Mapping[str, Any]
) -> dict[str, Any]:
    """Those that are keywords of this function, or have these names."""
    names = keywords_of(taker) if callable(taker) else taker
    return {name: options[name] for name in names if name in options}
