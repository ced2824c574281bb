"""Is `tol` true on surfaces, through `price` and from a plan? Each against a far finer run."""

import argparse
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

import gpu_rbergomi as rb
from benchmarks import calls, markdown
from benchmarks.random_models import Case
from benchmarks.tolerance import fine_vols

MATURITIES = np.geomspace(0.01, 2, 30)
DEVIATIONS = np.linspace(-2, 0.9, 12)  # about 5 delta on each side
Curve = Callable[[np.random.Generator], float | rb.ForwardVariance]


def flat(rng: np.random.Generator) -> float:
    return rng.uniform(0.14, 0.3) ** 2


def rising(rng: np.random.Generator) -> rb.ForwardVariance:
    shape = np.linspace(1, rng.uniform(1.2, 2.5), 27)
    return rb.ForwardVariance(np.geomspace(0.01, 2, 27), flat(rng) * shape)


def fitted(rng: np.random.Generator) -> rb.ForwardVariance:
    curve = _spx_curve()
    return rb.ForwardVariance(curve.times, curve.values * rng.uniform(0.7, 1.5))


def jagged(rng: np.random.Generator) -> rb.ForwardVariance:
    return rb.ForwardVariance(np.geomspace(0.01, 2, 27), flat(rng) * rng.lognormal(0, 0.3, 27))


def earnings(rng: np.random.Generator) -> rb.ForwardVariance:
    days, level = rng.integers(2, 91) + np.array([0, 1, 91, 92, 1000]), flat(rng)
    event = 365 * rng.uniform(0.03, 0.08) ** 2
    return rb.ForwardVariance(days / 365, [level, event, level, event, level])


@cache
def _spx_curve() -> rb.ForwardVariance:
    return rb.calibrate(calls.SPX).model.xi


class Surface(NamedTuple):
    model: rb.RoughBergomi
    neighbour: rb.RoughBergomi
    """Other parameters, on the same shape of curve."""
    stranger: rb.RoughBergomi
    """The same parameters, on a flat curve."""
    log_strike: np.ndarray
    truth: np.ndarray


def surfaces(curve: Curve, count: int, seed: int = 0, paths: int = 2**17) -> Iterator[Surface]:
    """H from 0.03 to 0.45, η from 0.8 to 2.8, and ρ from −0.95 to −0.2."""
    rng = np.random.default_rng(seed)
    for _ in range(count):
        hurst, eta, rho = rng.uniform([np.log(0.03), 0.8, -0.95], [np.log(0.45), 2.8, -0.2])
        model = rb.RoughBergomi(np.exp(hurst), eta, rho, curve(rng))
        deviation = np.sqrt(model.curve.variance_swap(MATURITIES) * MATURITIES)
        k, nudges = np.outer(deviation, DEVIATIONS), rng.uniform(0.85, 1.05, 3)
        neighbour = rb.RoughBergomi(*(nudges * list(model.parameters().values())), model.xi)
        stranger = replace(model, xi=float(model.curve.variance_swap(0.25)))
        cases = [Case(model, time, own) for time, own in zip(MATURITIES, k, strict=True)]
        yield Surface(model, neighbour, stranger, k, fine_vols(cases, 1024, paths).implied_vol)


def three_ways(surface: Surface, tol: float, seed: int) -> list[rb.PriceResult]:
    """Through `price`, from the neighbour's plan, and from the stranger's."""
    terms = {"maturity": MATURITIES[:, None], "log_strike": surface.log_strike}
    terms |= {"tol": tol, "seed": seed}
    plans = (rb.prepare(other, **terms) for other in (surface.neighbour, surface.stranger))
    return [rb.price(surface.model, **terms), *(plan.price(surface.model) for plan in plans)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.plans", description=__doc__)
    parser.add_argument("--models", type=int, default=12, help="on each kind of curve")
    count = parser.parse_args().models
    curves = {
        "Flat": flat,
        "Rising": rising,
        "Jagged by 30%": jagged,
        "Two earnings days": earnings,
    }
    curves |= {"Fitted to SPX": fitted} if calls.SPX.exists() else {}
    ways = "`price`", "a plan for a nearby model", "a plan for a flat curve"
    print(markdown.head(["curve", "`tol`", *ways]))
    for seed, (title, curve) in enumerate(curves.items()):
        own = list(surfaces(curve, count, seed))
        truth = np.array([surface.truth for surface in own])
        for tol in 5e-3, 1e-3:
            runs, cells = [three_ways(each, tol, seed) for seed, each in enumerate(own)], []
            for way in zip(*runs, strict=True):
                is_ok = np.array([run.status for run in way]) == "ok"
                errors = np.abs([run.implied_vol for run in way] - truth)[is_ok] / tol
                within = (
                    f"{(errors <= 1).mean():.1%} within, worst {errors.max():.2f}"
                    if is_ok.any()
                    else "none"
                )
                cells.append(f"{is_ok.mean():.0%} ok, {within}")
            print(markdown.row([title, f"{tol:g}", *cells]), flush=True)


if __name__ == "__main__":
    main()
