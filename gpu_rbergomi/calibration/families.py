"""The families that can be fitted: what is free in each, and where the search starts."""

from collections.abc import Callable, Mapping, Sequence
from math import factorial
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.rules import checked_choice, checked_number
from gpu_rbergomi.common.wording import keyword, named
from gpu_rbergomi.models.kernels import ExponentialKernel, Kernel, PowerKernel
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.models.volatilities import Lognormal, MixedLognormal, Polynomial, Volatility
from gpu_rbergomi.models.volterra import Model, VolterraModel, checked_model

ROUGH_BERGOMI = "rough_bergomi"


class Range(NamedTuple):
    low: float
    high: float
    step: float | None
    """A move that changes a smile a little. None is for a parameter that moves by factors."""


class Family(NamedTuple):
    free: Mapping[str, Range]
    starts: Sequence[Model]
    """Their ξ is not used. Any parameter that is not free keeps its value here."""
    grows_from: tuple[str, Callable[[Model], Model]] | None = None
    """A poorer family that it holds, or nearly, and how a fit of that is one more start."""
    slack: float = 0.035
    """The share by which a vol at the money may miss the market's, if that fits its whole smile
    better."""
    expiries: tuple[int, int] = 5, 1000
    """At most how many are simulated in the search, and how many on all the paths. The others are
    read off those. A model that has time scales of its own would lose by that in the last steps."""
    other_rho: float | None = None
    """Its best fit may lie near this ρ, where no start would lead. So one more search holds ρ
    there, and then frees it."""


def _model(kernel: Kernel, volatility: Volatility, rho: float = -0.75) -> Model:
    return VolterraModel(kernel, volatility, rho, 0.04)


def wrong_way(model: Model, horizon: float) -> float:
    """How far a polynomial map turns against its highest power, five deviations out. There the
    price would feed its own vol, and a fit could gain by paths that are too rare to be drawn."""
    volatility = model.volatility
    if not isinstance(volatility, Polynomial):
        return 0.0
    variance = model.kernel.variance(np.array(horizon))
    low, high = np.polyval(
        volatility.smoothed(1, 0 * variance)[::-1], [-5, 5] * np.sqrt(variance[None])
    )
    return float(max(low, -high) / np.sqrt(volatility.smoothed(2, variance)[0]))


def _as_quintic(model: Model) -> Model:
    """The Taylor series of a two-factor model's vol, which is exp(X / 2)."""
    known = model.parameters()
    scale = min(max(known["weight_0"], 1) / 16, 2)
    kernel = ExponentialKernel(
        [known["rate_0"], known["rate_1"]], [8, known["weight_1"] / (2 * scale)]
    )
    coefficients = [scale ** (power - 1) / factorial(power) for power in range(6)]
    return VolterraModel(kernel, Polynomial(coefficients), model.rho, model.xi)


_HURST, _ETA, _RHO = Range(0.01, 0.5, 0.05), Range(0.05, 6.0, 0.3), Range(-1.0, 1.0, 0.1)
_RATES = {"rate_0": Range(2.0, 500.0, None), "rate_1": Range(0.01, 50.0, None)}

FAMILIES = {
    ROUGH_BERGOMI: Family(
        {"hurst": _HURST, "eta": _ETA, "rho": _RHO},
        [RoughBergomi(0.15, 1.6, -0.6, 0.04)],
        slack=0,
        expiries=(5, 8),
    ),
    "shifted": Family(
        {"hurst": Range(-0.9, 0.5, 0.1), "shift": Range(1e-4, 2.0, None), "eta": _ETA, "rho": _RHO},
        [_model(PowerKernel(0.0, 0.02), Lognormal(1.7))],
    ),
    "two_factor": Family(
        {**_RATES, "weight_0": Range(0, 60, 1.0), "weight_1": Range(0, 15, 0.3), "rho": _RHO},
        [_model(ExponentialKernel([30, 1.5], [5, 2]), Lognormal(1))],
    ),
    "mixed": Family(
        {
            "hurst": _HURST,
            "eta_0": _ETA._replace(high=8.0),
            "eta_1": _ETA._replace(low=0.0),
            "share_0": Range(0.01, 0.99, 0.1),
            "rho": _RHO,
        },
        [
            _model(PowerKernel(0.25), MixedLognormal([4, 1], [0.25, 0.75]), -0.85),
            _model(PowerKernel(0.3), MixedLognormal([1.8, 0.2], [0.8, 0.2]), -0.95),
        ],
    ),
    # Scaling the polynomial changes nothing, and scaling X is a change of its coefficients. So the
    # coefficient of X and the first weight are not free.
    "quintic": Family(
        {
            **_RATES,
            "weight_1": Range(0, 30, 0.5),
            "coefficient_0": Range(-5, 20, 0.2),
            "coefficient_2": Range(-5, 5, 0.05),
            "coefficient_3": Range(-5, 5, 0.015),
            "coefficient_4": Range(-5, 5, 0.004),
            "coefficient_5": Range(0, 5, 0.001),
            "rho": _RHO,
        },
        [
            _model(
                ExponentialKernel([80, 5], [8, 2.5]),
                Polynomial([1.5, 1, 0.3, 0.05, 0.01, 0.01]),
                -0.8,
            )
        ],
        ("two_factor", _as_quintic),
        other_rho=-0.97,
    ),
}


def starts_and_ranges(
    name: str,
    fixed: Mapping[str, float],
    bounds: Mapping[str, tuple[float, float]] | None,
    initial: Model | None,
) -> tuple[list[Model], dict[str, Range]]:
    """The models to start from, which are within the bounds; and the parameters that are free."""
    family = FAMILIES[name]
    starts = list(family.starts)
    free = dict(family.free)
    if initial is not None:
        model = checked_model(initial, "initial")
        if model.parameters().keys() != starts[0].parameters().keys():
            raise InputError(
                f"{named('initial')} has {', '.join(model.parameters())}, so it is not of the "
                f"family {name}. Give its own with {keyword('family')}."
            )
        starts = [model]
    for parameter, limits in (bounds or {}).items():
        ends = [
            checked_number(f"a bound on {parameter}", end, "coefficient")
            for end in np.ravel(limits)
        ]
        parameter_range = free[checked_choice("a name in bounds", parameter, free)]
        if len(ends) != 2 or ends[0] >= ends[1] or (parameter_range.step is None and ends[0] <= 0):
            positive = " above 0" if parameter_range.step is None else ""
            raise InputError(
                f"The bounds on {parameter} are {limits}, but must be a low and a high{positive}."
            )
        for end in ends:
            try:
                starts[0].with_parameter(parameter, end)
            except InputError as error:
                raise InputError(f"a bound on {error}") from None
        free[parameter] = Range(ends[0], ends[1], parameter_range.step)
    for parameter, value in fixed.items():
        if free.pop(parameter, None) is None:
            raise InputError(
                f"{named(parameter)} was given, but the family {name} has only "
                f"{', '.join(family.free)}."
            )
        starts = [start.with_parameter(parameter, value) for start in starts]
    return starts, free
