"""`price_vix`, and what it returns."""

import time
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from cpu_fallback.inputs import Floats
from gpu_rbergomi.backends import Backend, Devices
from gpu_rbergomi.black import unit_vega
from gpu_rbergomi.contracts import Contracts, are_calls
from gpu_rbergomi.inversion import invert
from gpu_rbergomi.model import RoughBergomi, checked_model
from gpu_rbergomi.rules import checked, checked_number
from gpu_rbergomi.settings import DEFAULT_SEED, Settings
from gpu_rbergomi.status import Status
from gpu_rbergomi.vix.estimator import estimate
from gpu_rbergomi.vix.law import vix_law

if TYPE_CHECKING:
    import pandas as pd

DEFAULT_WINDOW, DEFAULT_PATHS = 30 / 365, 2**18
_STRIKES_AT_ONCE, _FEWEST_IN_THE_MONEY = 128, 50


@dataclass(frozen=True, kw_only=True, eq=False)
class VixResult:
    """In decimals: 0.20 for a VIX of 20. Every array has the broadcast shape of the arguments."""

    maturity: Floats
    strike: Floats
    kind: NDArray[np.str_]
    future: Floats
    future_stderr: Floats
    price: Floats
    price_stderr: Floats
    implied_vol: Floats
    """Black's, with the future as the forward."""
    implied_vol_stderr: Floats
    status: NDArray[np.str_]
    paths: int
    backend: str
    seed: int
    seconds: float

    def to_frame(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(
            {n: v.ravel() for n, v in vars(self).items() if isinstance(v, np.ndarray)}
        )


def price_vix(
    model: RoughBergomi,
    maturity: ArrayLike,
    *,
    strike: ArrayLike | None = None,
    kind: ArrayLike = "otm",
    discount: ArrayLike = 1.0,
    window: float = DEFAULT_WINDOW,
    paths: float = DEFAULT_PATHS,
    backend: str | Backend = "auto",
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    devices: Devices = None,
) -> VixResult:
    """Price the VIX future and options on it. With no `strike`, the option is at the money.

    `window` is the length in years that the VIX looks ahead. The rest is as for `price`.

    >>> vix = price_vix(RoughBergomi(0.1, 0.3, -0.9, 0.235**2), maturity=0.5, window=1 / 12)
    >>> float(vix.future.round(4)), float(vix.price.round(4))
    (0.234, 0.0085)
    """
    started, model = time.perf_counter(), checked_model(model)
    window = checked_number("window", window, "maturity")
    given = checked("strike", 1.0 if strike is None else strike, "vix_strike")
    terms = Contracts.build(maturity=maturity, strike=given, kind=kind, discount=discount)
    settings = Settings.build(
        estimator="antithetic",
        paths=paths,
        backend=backend,
        seed=seed,
        threads=threads,
        devices=devices,
    )

    strikes, times = terms.strike.ravel(), terms.maturity.ravel()
    found, simulated_call = np.empty((6, len(times))), np.empty(len(times), bool)
    for each in np.unique(times).tolist():
        law, rows = vix_law(model, each, window), np.flatnonzero(times == each)
        if strike is None:
            strikes[rows] = estimate(law, np.ones(1), settings)[0][0]
        for chunk in np.array_split(rows, -(-len(rows) // _STRIKES_AT_ONCE)):
            found[:, chunk], simulated_call[chunk] = estimate(law, strikes[chunk], settings)
    future, option, future_variance, covariance, option_variance, hits = found

    def stderr(futures: ArrayLike) -> Floats:
        """Of the simulated option plus this many futures."""
        x = np.asarray(futures, float)
        return np.asarray(
            np.sqrt((option_variance + 2 * x * covariance + x * x * future_variance).clip(0))
        )

    k, kinds = np.log(strikes / future), np.broadcast_to(np.asarray(kind, str), terms.shape).ravel()
    is_call = are_calls(kinds, k)
    to_wanted, to_outside = (side.astype(int) - simulated_call for side in (is_call, k > 0))
    vol, status = invert((option + to_outside * (future - strikes)) / future, times, k)
    deviation = vol * np.sqrt(times)
    call_delta = ndtr(deviation / 2 - k / deviation)
    with np.errstate(divide="ignore", invalid="ignore"):
        # The future's noise moves the price and the forward together, and so not the vol.
        vol_stderr = stderr(~simulated_call - call_delta) / (future * unit_vega(vol, times, k))
    status[(status == Status.OK.value) & (hits < _FEWEST_IN_THE_MONEY)] = Status.UNRESOLVED.value
    arrays: dict[str, Any] = {
        "maturity": times,
        "strike": strikes,
        "kind": np.where(is_call, "call", "put"),
        "future": future,
        "future_stderr": np.sqrt(future_variance),
        "price": terms.discount.ravel() * (option + to_wanted * (future - strikes)),
        "price_stderr": terms.discount.ravel() * stderr(to_wanted),
        "implied_vol": vol,
        "implied_vol_stderr": vol_stderr,
        "status": status,
    }
    return VixResult(
        **{name: array.reshape(terms.shape) for name, array in arrays.items()},
        paths=settings.paths or 0,
        backend=settings.backend.name,
        seed=settings.seed,
        seconds=time.perf_counter() - started,
    )
