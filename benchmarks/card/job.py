"""A desk's whole job, on the card and on `native`: calibrate a chain, and price the example books
with the card's fit. The two take the same random numbers, so only rounding may part them."""

import argparse
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

import gpu_rbergomi as rb
from benchmarks import markdown
from benchmarks.calls import EXAMPLES
from benchmarks.card.record import write_json

MOST_GAP = 0.25
"""In standard errors. Rounding may put a path on the other side of a barrier, or end a fit's search
a step sooner. Random numbers of its own would leave four in five figures further out than this."""
_ROUNDING = 1e-6  # of a figure's size, which is added to its standard error


class Figures(NamedTuple):
    values: ArrayLike
    stderrs: ArrayLike
    statuses: list[str]


def gap(ours: Figures, theirs: Figures) -> float:
    """The largest, in standard errors. It is infinite if a status differs, or if only one of them
    has a number."""
    values, expected = np.asarray(ours.values, float), np.asarray(theirs.values, float)
    if ours.statuses != theirs.statuses or (np.isnan(values) != np.isnan(expected)).any():
        return np.inf
    differs = (values != expected) & ~np.isnan(expected)
    unit = np.nan_to_num(theirs.stderrs) + _ROUNDING * np.abs(expected)
    with np.errstate(divide="ignore"):
        return float(np.max(np.abs(values - expected)[differs] / unit[differs], initial=0))


def _of_fit(fit: rb.Calibration) -> Figures:
    parameters = fit.model.parameters()
    free = [name for name in fit.stderr if name in parameters]
    state = "converged" if fit.converged else "not converged"
    return Figures(
        [parameters[name] for name in free], [fit.stderr[name] for name in free], [state]
    )


def _of_book(priced: pd.DataFrame) -> Figures:
    return Figures(priced["price"], priced["price_stderr"], list(priced["status"]))


def _of_risk(risk: rb.Risk) -> Figures:
    names = "value", "delta", "gamma", "vega"
    stderrs = [getattr(risk, f"{name}_stderr") for name in names]
    return Figures([getattr(risk, name) for name in names], stderrs, [])


def books(model: Any, paths: int) -> dict[str, tuple[Callable[..., Any], Callable[..., Figures]]]:
    """Each is priced on so many paths, as under `tol` two back ends might stop at different ones.
    The positions are struck for the example chain, and so take its market."""
    price = partial(rb.price_book, model=model, paths=paths)
    example_market = rb.Market.from_quotes(rb.read_quotes(EXAMPLES / "chain.csv"))
    positions, exotics = EXAMPLES / "positions.csv", EXAMPLES / "exotic_book.csv"
    return {
        "`vanilla_book.csv`": (partial(price, EXAMPLES / "vanilla_book.csv"), _of_book),
        "`positions.csv`": (partial(price, positions, market=example_market), _of_book),
        "`risk` of `positions.csv`": (
            partial(rb.risk, positions, model, market=example_market, paths=paths),
            _of_risk,
        ),
        "`exotic_book.csv`": (partial(price, exotics, market=rb.Market(100, 0.03, 0.01)), _of_book),
        "`vix_book.csv`": (
            partial(rb.price_vix_book, EXAMPLES / "vix_book.csv", model, paths=paths),
            _of_book,
        ),
        "`book.csv`, with its own models": (
            partial(rb.price_book, EXAMPLES / "book.csv", paths=paths),
            _of_book,
        ),
    }


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.card.job", description=__doc__)
    parser.add_argument("results", type=Path, help="a file to write them to, as JSON")
    parser.add_argument("chain", type=Path)
    parser.add_argument("--quick", action="store_true", help="on few paths")
    arguments = parser.parse_args()
    results: dict[str, Any] = {"chain": arguments.chain.name, "gaps": {}}

    def compare(title: str, work: Callable[..., Any], figures: Callable[..., Figures]) -> Any:
        start = time.perf_counter()
        on_card = work(backend="cupy")
        seconds, ours = time.perf_counter() - start, figures(on_card)
        largest = gap(ours, figures(work(backend="native")))
        results["gaps"][title] = largest if np.isfinite(largest) else None
        write_json(arguments.results, results)
        print(markdown.row([title, np.size(ours.values), f"{largest:.2g}", f"{seconds:.1f}"]))
        return on_card

    quotes = rb.read_quotes(arguments.chain)
    print(markdown.head(["work", "figures", "largest gap, standard errors", "seconds on cupy"]))
    calibrate = partial(rb.calibrate, quotes, **({"paths": 2**11} if arguments.quick else {}))
    fit = compare(f"Calibrating `{arguments.chain.name}`", calibrate, _of_fit)
    results["fit"] = {"rmse": fit.rmse, "quotes": len(fit.errors), **fit.model.parameters()}
    for title, book in books(fit.model, 2**11 if arguments.quick else 2**16).items():
        compare(title, *book)

    fitted = f"{len(fit.errors):,} quotes fitted to {100 * fit.rmse:.2f} vol points"
    gaps = results["gaps"]
    if apart := [title for title, size in gaps.items() if size is None or size > MOST_GAP]:
        sys.exit(f"\n{fitted}, but cupy and native differ on: {', '.join(apart)}")
    print(f"\n{fitted}; all within {max(gaps.values()):.2g} standard errors of native")


if __name__ == "__main__":
    main()
