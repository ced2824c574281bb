"""Calls that users make, timed on request in whichever version of the package is installed.

release.py runs this file under two Pythons. It uses only the public names of release 0.3,
and to time the driving of a card that version's own gpu_trace.py. Where there are no plans, `price`
stands in for one.
"""

import itertools
import json
import os
import sys
import time
from collections import defaultdict, deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import pandas as pd

import gpu_rbergomi as rb

EXAMPLES = Path(__file__).parents[1] / "examples"
_MODELS_MADE = itertools.count()
_SEEDS = defaultdict(itertools.count)
EXPIRIES = np.geomspace(0.01, 2.5, 44)[:, None]
MIXED = {"estimator": "mixed", "steps": 312}
SPX = Path(os.environ.get("RBERGOMI_MARKET_DATA", ""), "gatheral_spx_2023-02-15.csv")


def ten_smiles(tol: float, backend: str) -> list[rb.PriceResult]:
    """One call for each. The seed is new every time, as the paths that `tol` takes vary with it.
    So is the maturity's last digit, so that nothing planned for it can be used again."""
    seed = next(_SEEDS[tol])
    return [
        rb.price(
            rb.RoughBergomi(*key[:4]),
            key[4] + seed * 1e-12,
            log_strike=k,
            tol=tol,
            seed=seed,
            backend=backend,
        )
        for key, k in smiles()
    ]


@cache
def smiles() -> list[tuple[list[float], np.ndarray]]:
    rows = np.loadtxt(Path(__file__).with_name("ten_smiles.csv"), delimiter=",", skiprows=1)
    return [(smile[0, :5].tolist(), smile[:, 5]) for smile in rows.reshape(10, 5, -1)]


def training_set(models: int) -> pd.DataFrame:
    """Random models by 8 maturities by 11 strikes."""
    low, high = [0.025, 0.5, -0.95, 0.01], [0.5, 4, -0.1, 0.16]
    drawn = np.random.default_rng(0).uniform(low, high, (models, 4))
    terms = itertools.product(drawn, np.linspace(0.1, 2, 8), np.linspace(0.5, 1.5, 11))
    names = ["hurst", "eta", "rho", "xi", "maturity", "strike"]
    return pd.DataFrame([(*model, *rest) for model, *rest in terms], columns=names).assign(
        forward=1, discount=1, kind="otm"
    )


def sweep(count: int) -> Callable[..., rb.PriceResult]:
    """Random models by 11 strikes."""
    low, high = [0.03, 0.5, -0.95, 0.02], [0.45, 2.5, -0.1, 0.1]
    drawn = np.random.default_rng(0).uniform(low, high, (count, 4))
    models = [rb.RoughBergomi(*row) for row in drawn]
    return partial(rb.price, models, 0.5, log_strike=np.linspace(-0.2, 0.15, 11))


def new_model() -> rb.RoughBergomi:
    """As in a sweep, where nothing about the last model helps with the next."""
    nudge = next(_MODELS_MADE) % 10_000 / 1e6
    return rb.RoughBergomi(0.07 + nudge, 1.8 + nudge, -0.9, 0.235**2)


def on_a_new_ramp() -> rb.RoughBergomi:
    """A new model, on a rising curve of 27 pieces whose shape is new too."""
    model = new_model()
    values = np.linspace(0.04, 0.07 + model.hurst / 100, 27)
    return replace(model, xi=rb.ForwardVariance(np.geomspace(0.01, 2.5, 27), values))


def repeated(pricer: Callable[[], Callable], new: Callable[[], object]) -> Callable[[], tuple]:
    """Gives the mean time to price under each of some new models, and the last result. A sampler
    calls a plan in a loop, and one call alone would time the waking of this process."""
    pricer = cache(pricer)

    def mean_seconds() -> tuple[float, object]:
        price, models = pricer(), [new() for _ in range(50)]
        start = time.perf_counter()
        for model in models:
            found = price(model)
        return (time.perf_counter() - start) / len(models), found

    return mean_seconds


def planned(model: object, maturity: object, **options: object) -> Callable:
    if hasattr(rb, "prepare"):
        return rb.prepare(model, maturity, **options).price
    return lambda other: rb.price(other, maturity, **options)


def surface_calls(backend: str) -> dict[str, Callable[[], object]]:
    """Each gives its error too: that of one model, beside a run with far more paths and steps."""
    expiries, name = EXPIRIES, "44 maturities by 25 strikes on a ramp"
    model, wide = on_a_new_ramp(), cache(partial(between_deltas, expiries, 0.05, 25))
    options = {"tol": 5e-3, "threads": 1, "backend": backend}
    truth = cache(lambda: rb.price(model, expiries, log_strike=wide(), paths=2**18, seed=1))

    def with_error(pricer: Callable[[], Callable]) -> Callable[[], tuple]:
        timed = repeated(pricer := cache(pricer), on_a_new_ramp)

        @cache
        def error() -> str:
            found = pricer()(model)
            rms = 100 * np.sqrt(np.mean((found.implied_vol - truth().implied_vol) ** 2))
            return f"{quality(found)}, out by {rms:.3f}"

        return lambda: (timed()[0], error())

    return {
        f"{name}, from a plan": with_error(
            lambda: planned(on_a_new_ramp(), expiries, log_strike=wide(), **options)
        ),
        f"{name}, through `price`": with_error(
            lambda: partial(rb.price, maturity=expiries, log_strike=wide(), **options)
        ),
    }


def between_deltas(maturity: np.ndarray, least: float, count: int) -> np.ndarray:
    """So many even log-strikes at each maturity, from this put's delta to this call's."""
    deltas = {"delta": least, "kind": ["put", "call"], "paths": 2**16}
    ends = rb.price(rb.RoughBergomi(0.07, 1.8, -0.9, 0.235**2), maturity, **deltas).log_strike
    return np.linspace(*ends.round(3).T, count).T


def host_seconds(call: Callable[..., object]) -> Callable[[], float]:
    """Gives the host's time to drive a card through the call, on the emulator."""

    @cache
    def traces() -> Iterator:
        from benchmarks import gpu_trace

        # This may be run on release 0.3, which kept the emulator elsewhere.
        emulator = import_module("emulator" if find_spec("emulator") else "tests.emulator")

        if "cupy" not in sys.modules:
            emulator.install()
        emulator.machine.memory = 16 << 30
        return gpu_trace.traces(lambda backend: call(backend=backend), 10**6, lambda: None)

    @np.errstate(all="ignore")  # the kernels are skipped, and leave any numbers
    def seconds() -> float:
        return next(traces()).host

    return seconds


def products() -> dict[str, Callable[..., object]]:
    """Those that are not European. Each takes a back end."""
    model, market = rb.RoughBergomi(0.1, 1.9, -0.8, 0.04), rb.Market(100, 0.03, 0.01)
    months, exotic = np.arange(1, 13) / 12, partial(rb.price_exotic, model, market=market)
    asians = [rb.Asian(months, strike) for strike in np.linspace(80, 120, 100)]
    note, risk = (
        rb.Autocallable(months, 1, 0.007, 0.7),
        partial(rb.risk, model=model, market=market),
    )
    closes = 100 * np.exp(np.random.default_rng(0).normal(0, 0.01, 240).cumsum())
    live = {"past": closes, "initial": 100, "strike_date": -240 / 252}
    swap = rb.VarianceSwap(np.arange(-239, 11) / 252, 0.04, **live)
    quotes = cache(partial(rb.read_quotes, SPX if SPX.exists() else EXAMPLES / "chain.csv"))
    return {
        "An Asian": partial(exotic, asians[50]),
        "An Asian to `tol=2e-5`": partial(exotic, asians[50], tol=2e-5),
        "100 Asians": partial(exotic, asians),
        "A monthly autocallable": partial(exotic, note),
        "A Bermudan": partial(exotic, rb.Bermudan(months, 100)),
        "The VIX at two maturities": partial(rb.price_vix, model, [0.1, 0.5]),
        "`risk` of `examples/exotic_book.csv`": partial(risk, EXAMPLES / "exotic_book.csv"),
        "`risk` of that autocallable, on 65,536 paths": partial(
            risk, pd.DataFrame({"product": [note], "quantity": 1}), paths=2**16
        ),
        "`risk` of a variance swap, with 240 fixings past and 10 to come": partial(
            risk, pd.DataFrame({"product": [swap], "quantity": 1})
        ),
        "Calibrating `shifted`": lambda **on: rb.calibrate(quotes(), family="shifted", **on),
    }


def spx_calls(backend: str) -> dict[str, Callable[[], object]]:
    quotes, fit = rb.read_quotes(SPX), partial(rb.calibrate, backend=backend)

    @cache
    def start() -> dict[str, object]:
        higher = {side: getattr(quotes, side) + 0.005 for side in ("bid", "mid", "ask")}
        return {"initial": fit(replace(quotes, **higher)).model}

    fitted = cache(lambda: rb.RoughBergomi(0.19, 1.78, -0.75, fit(quotes).model.xi))
    maturity = np.array([0.1, 0.3, 0.6, 0.9, 1.2, 1.5, 1.8, 2])[:, None]
    grid = {"log_strike": np.sqrt(maturity) * np.linspace(-0.3, 0.15, 11), "backend": backend}
    return {
        "A Jacobian of 88 vols on SPX's curve": lambda: rb.jacobian(fitted(), maturity, **grid),
        "The host's time to drive a card: calibrating to SPX": host_seconds(
            partial(rb.calibrate, quotes)
        ),
        "Calibrating to SPX": partial(fit, quotes),
        "Calibrating to SPX, from half a vol point away": lambda: fit(quotes, **start()),
    }


def calls(backend: str) -> dict[str, Callable[[], object]]:
    """NumPy is about 30 times slower, and is given less to do."""
    less = 16 if backend == "numpy" else 1
    model, on = rb.RoughBergomi(0.07, 1.9, -0.9, 0.235**2), {"backend": backend}
    smile = partial(rb.price, maturity=0.25, log_strike=[-0.1787, 0, 0.1041], **on)
    maturity = np.linspace(0.05, 2, 40)[:, None]
    k = np.sqrt(maturity) * np.linspace(-0.5, 0.25, 100)
    surface = partial(rb.price, model, maturity, log_strike=k, paths=2**15 // less, steps=312, **on)
    book = pd.DataFrame({"hurst": np.linspace(0.03, 0.45, 160 // less), "eta": 1.5, "rho": -0.7})
    book = book.assign(xi=0.04, maturity=0.5, log_strike=0.05)
    vix = partial(rb.price_vix, maturity=[[0.1], [0.5]], **on)

    models, training = sweep(2000 // less), training_set(100 if less == 1 else 1)
    wide = cache(partial(between_deltas, EXPIRIES, 0.05, 25))
    dense = cache(partial(between_deltas, np.array([[0.25]]), 0.01, 5000 // less))
    earnings = rb.ForwardVariance([0.1, 0.1 + 1 / 365, 1], [0.05, 3, 0.05])

    months = np.arange(1, 13) / 12
    exotics = [rb.Asian(months, 100), rb.Autocallable(months[2::3], 1, 0.02, 0.7)]

    def mixture(like: rb.RoughBergomi) -> rb.VolterraModel:
        volatility = rb.MixedLognormal([1, like.eta], [0.6, 0.4])
        return rb.VolterraModel(rb.PowerKernel(like.hurst, 0.01), volatility, like.rho, like.xi)

    @cache
    def sweep_plan(backend: object) -> Callable:
        return planned(model, 0.5, **models.keywords, paths=2048, backend=backend)

    def small(**options: object) -> list[rb.PriceResult]:
        return [smile(new_model(), paths=1000, **options) for _ in range(64 // less)]

    return {
        "2,000 models by 11 strikes": partial(models, **on),
        "2,000 models by 11 strikes, on 64 paths": partial(models, paths=64, **on),
        "One smile under a new model": lambda: smile(new_model()),
        "One smile, from a plan": repeated(
            partial(planned, new_model(), **smile.keywords), new_model
        ),
        **(surface_calls(backend) if backend != "numpy" else {}),
        "One smile over an earnings day": lambda: smile(replace(new_model(), xi=earnings)),
        "44 maturities by 25 strikes, `tol=5e-3`": lambda: rb.price(
            new_model(), EXPIRIES, log_strike=wide(), tol=5e-3, **on
        ),
        "One smile of 5,000 strikes": lambda: smile(new_model(), log_strike=dense()),
        "`mixed` on 312 steps": partial(smile, model, paths=2**20 // less, **MIXED),
        "`auto` on 312 steps": partial(smile, model, paths=2**20 // less, steps=312),
        "Ten smiles to `tol=1e-3`": partial(ten_smiles, 1e-3, backend),
        "Ten smiles to `tol=2e-4`": partial(ten_smiles, less * 2e-4, backend),
        "The smile with Greeks": partial(smile, model, greeks=True),
        "Strikes by delta": partial(rb.price, model, 0.25, delta=[0.1, 0.9], **on),
        "40 maturities by 100 strikes": surface,
        "Calls on 1,000 paths": small,
        "Calls on 1,000 paths, `mixed` on 312 steps": partial(small, **MIXED),
        "`examples/book.csv`": partial(rb.price_book, EXAMPLES / "book.csv", tol=less * 1e-3, **on),
        "A book of many models": partial(rb.price_book, book, **on),
        "Calibrating `examples/chain.csv`": partial(
            rb.calibrate, EXAMPLES / "chain.csv", paths=2**14 // less, **on
        ),
        "VIX smiles": lambda: vix(new_model(), strike=np.linspace(0.15, 0.3, 5)),
        "The VIX at the money": lambda: vix(new_model()),
        "Whole paths": partial(rb.simulate, model, 1, paths=2**13, **on),
        "Whole paths, in batches": lambda: deque(
            rb.simulate_batches(model, 1, paths=2**17 // less, **on), maxlen=1
        )[0],
        **(spx_calls(backend) if SPX.exists() and backend != "numpy" else {}),
        "A training set": partial(rb.price_book, training, **on),
        "Exotics": lambda: rb.price_exotic(new_model(), exotics, rb.Market(100, 0.03), **on),
        "A smile under a new mixture": lambda: smile(mixture(new_model())),
        **{name: partial(call, **on) for name, call in products().items() if less == 1},
        **{
            f"The host's time to drive a card: {name[0].lower()}{name[1:]}": host_seconds(call)
            for name, call in products().items()
            if less == 1
        },
        "The host's time to drive a card: 2,000 models by 11 strikes": host_seconds(models),
        "The host's time to drive a card: 2,000 models on 2,048 paths, from a plan": host_seconds(
            lambda backend: sweep_plan(backend)(models.args[0])
        ),
        "The host's time to drive a card: calibrating `examples/chain.csv`": host_seconds(
            partial(rb.calibrate, rb.read_quotes(EXAMPLES / "chain.csv"))
        ),
        "The host's time to drive a card: a training set": host_seconds(
            partial(rb.price_book, training_set(1000 if less == 1 else 1))
        ),
    }


def quality(outcome: object) -> str:
    """What a faster call must not have given up."""
    if isinstance(outcome, str):
        return outcome
    if isinstance(outcome, rb.Calibration):
        return f"RMSE {100 * outcome.rmse:.3f}, {outcome.inside_spread:.0%} inside the spread"
    if isinstance(outcome, rb.Paths | rb.Risk | float):
        return ""
    results = outcome if isinstance(outcome, list) else [outcome]
    return f"{sum(int((each.status == 'ok').sum()) for each in results):,} ok"


def serve(backend: str) -> None:
    """Prints the calls' names. Then it answers each name with the seconds that the call took, or
    that it gives, and the quality of its outcome."""
    known = calls(backend)
    print(json.dumps(list(known)), flush=True)
    for name in map(json.loads, sys.stdin):
        start = time.perf_counter()
        outcome = known[name]()
        taken = outcome if isinstance(outcome, float) else time.perf_counter() - start
        if type(outcome) is tuple:
            taken, outcome = outcome
        print(json.dumps([taken, quality(outcome)]), flush=True)


if __name__ == "__main__":
    sys.path.append(sys.argv[2])  # the checkout of this version
    serve(sys.argv[1])
