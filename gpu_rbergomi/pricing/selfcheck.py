"""Known answers and agreement with NumPy, for any back end on the user's own machine."""

from collections.abc import Callable, Iterator
from functools import cache, partial
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from gpu_rbergomi.backends import Backend
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.estimators.table import ESTIMATORS
from gpu_rbergomi.models.kernels import PowerKernel
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.models.volatilities import MixedLognormal, Polynomial
from gpu_rbergomi.models.volterra import VolterraModel
from gpu_rbergomi.pricing.european.price import PriceResult, price
from gpu_rbergomi.pricing.exotic.price import price_exotic
from gpu_rbergomi.pricing.path_maker import ARRAYS
from gpu_rbergomi.pricing.paths import simulate
from gpu_rbergomi.pricing.vix import price_vix
from gpu_rbergomi.products.exotics import Asian, Cliquet

PHILOX_ANSWERS = [  # counter, key and words, as published with Random123
    ((0, 0, 0, 0), 0, [0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8]),
    ((2**32 - 1,) * 4, 2**64 - 1, [0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD]),
    (
        (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344),
        0x299F31D0_A4093822,
        [0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1],
    ),
]

AGREEMENT = {"float32": 2e-5, "float64": 1e-8}
"""The promised gap in implied vol between back ends. Rounding on a CPU uses about a fiftieth of
it, which leaves room for a GPU's approximate instructions and for cuFFT."""

_MODEL = RoughBergomi(hurst=0.07, eta=1.9, rho=-0.9, xi=0.235**2)
_LOG_STRIKES = [-0.1787, 0.0, 0.1041]
_PAPER_VOLS, _PAPER_UNCERTAINTY = [0.2961, 0.2061, 0.1576], 5e-4  # its Table 2


class Finding(NamedTuple):
    check: str
    passed: bool
    detail: str


def examine(backend: Backend) -> Iterator[Finding]:
    checks: dict[str, Callable[[Backend], tuple[float, float]]] = {
        "Philox known answers, wrong words": _philox,
        "Black-Scholes at eta = 0": _black_scholes,
        "the paper's smile": _paper,
        "a far put at eta = 0, on paths aimed at it": _far_put,
        "a rerun among other rows": _repeatability,
    }
    for convolution, dtype in product(("recursive", "fft"), AGREEMENT):
        if (backend.name, convolution, dtype) != ("numpy", "fft", "float64"):  # the reference
            agreement = partial(_agreement, convolution=convolution, dtype=dtype)
            checks[f"agrees with NumPy, {convolution}, {dtype}"] = agreement
    checks["Greeks at eta = 0"] = _flat_greeks
    checks["the VIX at eta = 0"] = _flat_vix
    if backend.name != "numpy":
        for name, (numbers, allowed) in _PRODUCTS.items():
            checks[f"agrees with NumPy, {name}"] = partial(_gap, numbers=numbers, allowed=allowed)
    for name, check in checks.items():
        try:
            gap, allowed = check(backend)
        except Exception as error:  # a report is wanted most when something is badly broken
            yield Finding(name, False, f"{type(error).__name__}: {error}")
        else:
            yield Finding(name, bool(gap <= allowed), f"{gap:.2g} (at most {allowed:.2g})")


def _smile(maturity: Any = 0.25, model: Any = _MODEL, **options: Any) -> PriceResult:
    return price(model, maturity, log_strike=_LOG_STRIKES, **options)


def _philox(backend: Backend) -> tuple[float, float]:
    with backend.at_home():
        answers = [backend.philox(counter, key) for counter, key, _ in PHILOX_ANSWERS]
    return np.not_equal(answers, [words for _, _, words in PHILOX_ANSWERS]).sum(), 0


def _black_scholes(backend: Backend) -> tuple[float, float]:
    flat = RoughBergomi(hurst=0.07, eta=0, rho=0, xi=0.04)
    vols = _smile(model=flat, backend=backend, paths=1024, steps=37).implied_vol
    return np.abs(vols - 0.2).max(), AGREEMENT["float32"]


def _far_put(backend: Backend) -> tuple[float, float]:
    flat = RoughBergomi(hurst=0.07, eta=0, rho=-0.9, xi=0.04)
    result = price(flat, 1, log_strike=-1.5, backend=backend, paths=2048)
    return abs(float(result.implied_vol) - 0.2), 2e-4  # its standard error is under 4e-5


def _paper(backend: Backend) -> tuple[float, float]:
    vols = _smile(backend=backend, paths=2**14, steps=312).implied_vol
    noise = 4e-4  # the largest of the three standard errors
    return np.abs(vols - _PAPER_VOLS).max(), _PAPER_UNCERTAINTY + 3 * noise


def _repeatability(backend: Backend) -> tuple[float, float]:
    alone, among = (_smile(t, backend=backend, paths=1024, steps=37) for t in (1, [[0.25], [1]]))
    return np.abs(alone.price - among.price[1]).max(), 0


def _agreement(backend: Backend, convolution: str, dtype: str) -> tuple[float, float]:
    gaps = _every_estimator(backend, convolution, dtype) - _reference()
    return np.abs(gaps).max(), AGREEMENT[dtype]


@cache
def _reference() -> Floats:
    return _every_estimator("numpy", "fft", "float64")


def _every_estimator(backend: Backend | str, convolution: str, dtype: str) -> Floats:
    """At sizes that are no multiple of a warp, on one grid and in continuous time."""
    cases = [*((name, 37) for name in ESTIMATORS), ("auto", None), ("mixed", None)]
    smile = partial(_smile, backend=backend, convolution=convolution, dtype=dtype, paths=1002)
    return np.array([smile(estimator=name, steps=steps).implied_vol for name, steps in cases])


def _flat_greeks(backend: Backend) -> tuple[float, float]:
    flat = RoughBergomi(hurst=0.07, eta=0, rho=0, xi=0.04)
    result = price(
        flat, 1, log_strike=0, kind="call", greeks=True, backend=backend, paths=1024, steps=8
    )
    return abs(float(result.greeks["delta"] - ndtr(0.1))), 1e-3  # it is a finite difference


def _flat_vix(backend: Backend) -> tuple[float, float]:
    flat = RoughBergomi(hurst=0.07, eta=0, rho=0, xi=0.04)
    return abs(float(price_vix(flat, 0.25, backend=backend, paths=1024).future) - 0.2), 1e-12


def _gap(
    backend: Backend, numbers: Callable[[Backend | str], Floats], allowed: float
) -> tuple[float, float]:
    return np.abs(numbers(backend) - numbers("numpy")).max(), allowed


def _several_models(backend: Backend | str) -> Floats:
    models = [_MODEL, RoughBergomi(0.07, 1.9, -0.5, _MODEL.xi), RoughBergomi(0.3, 1, 0, 0.04)]
    return _smile([[0.25], [1]], models, backend=backend, paths=1002).implied_vol


def _greeks(backend: Backend | str) -> Floats:
    result = _smile(greeks=True, backend=backend, paths=1002, dtype="float64").greeks
    return np.array(list(result.values()))


def _vix(backend: Backend | str) -> Floats:
    return price_vix(_MODEL, 0.25, strike=[0.18, 0.25], backend=backend, paths=1002).implied_vol


def _whole_paths(backend: Backend | str) -> Floats:
    paths = simulate(_MODEL, 0.25, paths=101, steps=37, backend=backend).on_host()
    return np.array([paths.volterra, np.log(paths.variance), np.log(paths.price)])


def _dated_paths(backend: Backend | str) -> Floats:
    paths = simulate(_MODEL, dates=[0.02, 0.25], paths=101, steps=37, keep=ARRAYS, backend=backend)
    return np.hstack(list(paths.on_host().arrays().values()))


def _exotics(backend: Backend | str) -> Floats:
    products = Asian([0.02, 0.1, 0.25], strike=1), Cliquet([0.1, 0.25], -0.05, 0.05)
    return price_exotic(_MODEL, products, backend=backend, paths=1024).price


def _family(backend: Backend | str) -> Floats:
    kernel = PowerKernel(0, 0.01)
    maps = (MixedLognormal([2, 1], [0.5, 0.5]), Polynomial([1, 1, 0, 0.1]))
    models = [VolterraModel(kernel, each, -0.7, 0.04) for each in maps]
    return _smile(model=models, backend=backend, paths=1024).implied_vol


_PRODUCTS = {
    "a surface under several models": (_several_models, AGREEMENT["float32"]),
    "the rest of the family": (_family, AGREEMENT["float32"]),
    "Greeks": (_greeks, 1e-5),  # differences magnify the rounding
    "VIX options": (_vix, AGREEMENT["float64"]),
    "whole paths": (_whole_paths, 1e-3),  # a GPU's float32 logarithm is rough near a normal of 0
    "paths on dates": (_dated_paths, 1e-3),
    "exotics": (_exotics, 1e-5),
}
