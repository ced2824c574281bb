"""The slope of every vol by every parameter, and by every segment of the curve.

A parameter's is one small step on common random numbers. A slope needs far less accuracy than a
price, so it takes a share of the price's paths. The segments of a curve take one pass together, in
curve_slopes.py, unless they are so few that a step in each costs less.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.backends.protocol import ShowsItsPaths
from gpu_rbergomi.common.arrays import Floats, Integers, slices, take
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import check_keywords
from gpu_rbergomi.common.rules import SAME_DATE
from gpu_rbergomi.engine.pricer import Purpose, StepsAndPaths
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.models.many import checked_models
from gpu_rbergomi.models.volterra import Model, is_segment, segment_names
from gpu_rbergomi.pricing.bumps import parameter_steps
from gpu_rbergomi.pricing.estimate import SUFFIXES, Estimate
from gpu_rbergomi.pricing.european.curve_slopes import CurveSlopePricer
from gpu_rbergomi.pricing.european.price import PriceResult, ResultTerms, under_each
from gpu_rbergomi.pricing.european.valuation import EuropeanValuation
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.pricing.moves import FEWEST_PATHS, Budget, Move
from gpu_rbergomi.products.black import unit_vega
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.breakpoints import fewest_steps

MOST_SEGMENTS = 1024
# A parameter moves by this share of its Greek's step, and a segment by this share of its level.
_OF_A_GREEKS_STEP, _OF_A_SEGMENT = 1 / 8, 0.004
_SLOPES_AT_ONCE = 2**17
# Up to the first, the segments take a step each. With more, every slope has the second times the
# paths, and the one pass has no finer a grid than the third unless its breakpoints need one.
_FEW_SEGMENTS, _PASS_SHARES, _FINEST_PASS = 8, 2, 256
_ON_OWN_PATHS = Purpose("slopes/own", "the slopes")

# The noise that a column may have, as a share of its length. One that holds few of the options is
# likelier to be far out, and gets a margin. Sobol points' noise falls faster than the paths' root.
_TARGET, _MARGIN, _ORDER, _TINY = 0.05, 0.35, 1.6, 1e-12
# A column may cost as much as the prices did, or as this many whole columns did at first.
_MOST_MULTIPLE, _MOST_GROWTH = 4, 16


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class JacobianResult(PriceResult):
    """What `price` gives, with the slopes of its implied vols."""

    parameters: Sequence[str]
    """Those of `model.parameters()`; and then `xi`, or `xi_0` and so on for a curve's segments."""
    jacobian: Floats
    """It has the shape of `implied_vol`, and then an axis for the parameters."""
    jacobian_stderr: Floats
    jacobian_bias: Floats
    """The estimated size of the grid's bias. NaN with `steps`."""

    def columns(self) -> dict[str, NDArray[Any]]:
        """Those of the prices, and then `d_vol_d_hurst` and so on, with their errors."""
        return super().columns() | {
            f"d_vol_d_{name}{end}": getattr(self, "jacobian" + end)[..., place].ravel()
            for end in SUFFIXES
            for place, name in enumerate(self.parameters)
        }

    def __repr__(self) -> str:
        names = ", ".join(self.parameters)
        return f"<JacobianResult: vols of the shape {self.implied_vol.shape}, by {names:.200}>"


@one_blas_thread
def jacobian(
    model: Model | Sequence[Model],
    maturity: ArrayLike,
    *,
    strike: ArrayLike | None = None,
    log_strike: ArrayLike | None = None,
    kind: ArrayLike = "otm",
    forward: ArrayLike = 1.0,
    discount: ArrayLike = 1.0,
    progress: Progress | None = None,
    **options: Any,
) -> JacobianResult:
    """Implied vols, and their slopes by each of the model's parameters and each segment of its ξ.

    Give it to SciPy's optimisers as `jac`. Their own steps are so small that float32 loses them,
    and they then stop at once and report success.

    The arguments are those of `price`. `tol` bounds the errors of the vols, and not of the slopes.

    >>> from gpu_rbergomi import RoughBergomi
    >>> result = jacobian(RoughBergomi(0.1, 1.9, -0.8, 0.04), 1, log_strike=[-0.2, 0, 0.2])
    >>> result.parameters, result.jacobian.shape
    (['hurst', 'eta', 'rho', 'xi'], (3, 4))
    """
    check_keywords(options, jacobian, open_job)
    start = time.perf_counter()
    models = checked_models(model)
    names = input_names(models)
    given = maturity, strike, log_strike, kind, forward, discount
    row_model, terms = under_each(model, len(models), Contracts.build(*given), given)
    job = open_job(progress, **options)
    valuation = EuropeanValuation.run(models, row_model, terms.contracts, job)
    return jacobian_of(valuation, names, terms, start)


def jacobian_of(
    valuation: EuropeanValuation,
    names: Sequence[str],
    terms: ResultTerms,
    start: float,
    on_own_paths: bool = False,
) -> JacobianResult:
    """The valuation has the same options under each of its models in turn."""
    models, row_model = valuation.models, valuation.row_model
    size = len(row_model) // max(len(models), 1)
    more: dict[str, Any] = {"parameters": names}
    arrays = np.empty((len(SUFFIXES), len(row_model), len(names)))
    for some in slices(len(models) if size else 0, _SLOPES_AT_ONCE // max(size * len(names), 1)):
        rows = np.arange(some.start * size, some.stop * size)
        of_rows = valuation if len(rows) == len(row_model) else valuation.only(rows)
        arrays[:, rows] = _slopes(of_rows, names, on_own_paths)
    arrays[:, np.isnan(valuation.pricing.estimates.vol)] = np.nan
    has_none = np.isnan(arrays[0]).any(axis=1) & (valuation.status == Status.OK.value)
    valuation.status[has_none] = Status.UNRESOLVED.value
    for end, array in zip(SUFFIXES, arrays, strict=True):
        more["jacobian" + end] = array.reshape(*terms.contracts.shape, len(names))
    return JacobianResult(**vars(terms.result(valuation.pricing, valuation.job, {}, start)) | more)


def input_names(models: Sequence[Model]) -> list[str]:
    every = ([*model.parameters(), *segment_names(model)] for model in models)
    names = next(every, [])
    for place, column in enumerate(every, start=1):
        if column != names:
            raise InputError(
                f"model[{place}] has {', '.join(column):.100}, and model[0] "
                f"{', '.join(names):.100}. "
                "They must have the same parameters, and as many segments of the curve."
            )
    if models and (segments := len(segment_names(models[0]))) > MOST_SEGMENTS:
        raise InputError(
            f"The curve has {segments:,} segments, but for a Jacobian it may have "
            f"{MOST_SEGMENTS:,}."
        )
    return names


def _slopes(valuation: EuropeanValuation, names: Sequence[str], on_own_paths: bool) -> Floats:
    """The values, their standard errors and their biases, each of shape (rows, names)."""
    count = len(valuation.models[0].parameters())
    job = valuation.job
    takes_one_pass = len(names) - count > _FEW_SEGMENTS and job.method.continuous
    takes_one_pass &= not valuation.changes
    can_take_it = isinstance(job.engine.hardware.local_backend(), ShowsItsPaths)
    if not (takes_one_pass and can_take_it) or job.engine.resumes_an_earlier_release:
        return _by_steps(valuation, names, on_own_paths, 1)
    of_parameters = _by_steps(valuation, names[:count], on_own_paths, _PASS_SHARES)
    return np.concatenate([of_parameters, _by_one_pass(valuation, len(names) - count)], axis=2)


def _by_one_pass(valuation: EuropeanValuation, segments: int) -> Floats:
    plan = valuation.on(_budget(valuation, _PASS_SHARES)).run_plan()
    engine = valuation.job.engine
    scenarios = plan.scenarios
    steps, paths = plan.steps_and_paths
    steps = np.minimum(steps, np.maximum(fewest_steps(scenarios), _FINEST_PASS))
    slopes = np.empty((len(SUFFIXES), len(steps), segments))
    for pricer, accuracy, rows in replace(
        plan, steps_and_paths=StepsAndPaths(steps, paths)
    ).groups():
        terms = scenarios.model[rows], scenarios.maturity[rows], plan.log_strike[rows]
        worklist = plan.worklist(rows, valuation.models, *terms)
        slope_pricer = CurveSlopePricer(pricer.method, segments, pricer.has_drift)
        slopes[:, rows] = take(engine.run(slope_pricer, worklist, accuracy)[0], worklist.row_option)
    # The vega is the price's own, and its noise is small beside that of a slope.
    vega = unit_vega(valuation.pricing.estimates.vol, valuation.maturity, plan.log_strike)
    return np.asarray(slopes / np.where(vega > 0, vega, np.nan)[:, None])


def _by_steps(
    valuation: EuropeanValuation, names: Sequence[str], on_own_paths: bool, shares: int
) -> Floats:
    """On the price's own paths; or else on so many shares, and again on more for a column that is
    too noisy."""
    steps = _steps(valuation, names)
    budget = Budget(_ON_OWN_PATHS, 1) if on_own_paths else _budget(valuation, shares)
    slopes = _differences(valuation.on(budget), names, steps)
    multiples = np.where(
        steps != 0, _path_multiples(valuation, slopes, steps, budget)[valuation.row_model].T, 0
    )
    for times in () if on_own_paths else np.unique(multiples[multiples > 1]).tolist():
        columns, rows = ((multiples == times).any(axis=axis).nonzero()[0] for axis in (1, 0))
        is_own, its_steps = (
            (multiples == times)[np.ix_(columns, rows)],
            steps[np.ix_(columns, rows)],
        )
        more = valuation.only(rows).on(_budget(valuation, shares * times))
        again = _differences(
            more, [names[c] for c in columns], np.where(is_own, its_steps, 0), is_again=True
        )
        slopes.parts[multiples == times] = again.parts[is_own]
    return np.array(list(slopes.named("").values())).swapaxes(1, 2)


def _steps(valuation: EuropeanValuation, names: Sequence[str]) -> Floats:
    """Of shape (names, rows). They are 0 for a segment that starts after the maturity."""
    models = valuation.models
    steps = [parameter_steps(valuation, name)[1] for name in models[0].parameters()]
    if len(steps) == len(names):
        return np.asarray(_OF_A_GREEKS_STEP * np.array(steps))
    values = np.array([model.curve.values for model in models])[valuation.row_model]
    starts = np.array([np.append(0, model.curve.times[:-1]) for model in models])
    is_before = starts[valuation.row_model] < valuation.dates - SAME_DATE
    return np.vstack(
        [_OF_A_GREEKS_STEP * np.array(steps), (np.where(is_before, _OF_A_SEGMENT * values, 0)).T]
    )


def _differences(
    valuation: EuropeanValuation, names: Sequence[str], steps: Floats, is_again: bool = False
) -> Estimate:
    """They are taken in the variance, which is nearly linear in ξ.

    A parameter's slope may have been noisy because a control came into use within its step. So when
    it is taken again, it is over the next step along.
    """
    starts = steps * np.c_[[is_again and not is_segment(name) for name in names]]
    before, after = (
        [Move(parameter=name, by=amount) for name, amount in zip(names, amounts, strict=True)]
        for amounts in (starts, starts + steps)
    )
    moves = after + (before if starts.any() else [Move()])
    k = np.broadcast_to(valuation.contracts.log_strike, (len(moves), steps.shape[1]))
    vols = valuation.implied_vols(moves, k)
    high, low = vols[: len(names)], vols[len(names) :]
    return (high - low) * ((1 + high.value / low.value) / 2 / np.where(steps, steps, np.inf))


def _budget(valuation: EuropeanValuation, times: int) -> Budget:
    """So many times that of the first try."""
    share = 16 if valuation.job.accuracy.tol else 4  # `tol` spends most on a few far rows
    purpose = Purpose(f"slopes/{times}", "the slopes")
    return Budget(purpose, share / times, FEWEST_PATHS * times, halves_easy_grids=True)


def _path_multiples(
    valuation: EuropeanValuation, slopes: Estimate, steps: Floats, first: Budget
) -> Integers:
    """For each model and name, the factor by which its paths should grow. It has few sizes, as
    each is a run. A late segment is noisy, but moves few options, so its paths cost little."""
    is_ok = valuation.status == Status.OK.value

    def by_model(values: Floats) -> Floats:
        return np.asarray(values.reshape(len(steps), len(valuation.models), -1).sum(axis=2).T)

    size, noise = (by_model(np.nan_to_num(a * is_ok) ** 2) for a in (slopes.value, slopes.stderr))
    share = by_model(steps != 0).clip(1) / (steps.shape[1] / len(valuation.models))
    error = np.sqrt(noise / (size + _TINY)) * (1 + _MARGIN / np.sqrt(share))
    wanted = 2 * np.ceil(_ORDER / 2 * np.log2(np.maximum(error / _TARGET, 1)))
    is_lost = by_model(np.isnan(slopes.value) & is_ok) > 0
    paths = valuation.pricing.spent.paths.reshape(len(valuation.models), -1)
    room = paths.sum(axis=1) / first.paths(paths).sum(axis=1)
    room = np.maximum(room, _MOST_MULTIPLE)[:, None]
    most = np.floor(np.log2(np.minimum(room / share, _MOST_GROWTH)))
    return np.asarray(2 ** np.where(is_lost, most, np.minimum(wanted, most)), np.int64)
