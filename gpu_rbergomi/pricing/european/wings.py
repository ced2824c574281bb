"""Far options that the paths of their smile leave in doubt get a second run, aimed at them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Floats, Integers, take
from gpu_rbergomi.engine.accuracy import Accuracy, Effort
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.estimators.european import EuropeanEstimates
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.products.status import Status

# Strikes about one deviation apart share an aim. Beyond this many, the gaps grow in proportion.
_EVEN_DEVIATIONS = 6.0
_ROUGH = 0.04  # of its price: with a larger error, a far option's error bar is often too small

# One path with a large likelihood ratio can make most of an aimed run's error. That part falls as
# 1 / paths, and not as its root, so the paths that the error seems to ask for are far too many.
_MOST_GROWTH = 3


class Outcome(NamedTuple):
    """Of each option of a plan."""

    found: EuropeanEstimates
    spent: Effort
    aim: Floats
    """0 where the first run stands."""


def price_plan(plan: Plan, accuracy: Accuracy, pricer: EuropeanPricer, engine: Engine) -> Outcome:
    """The second run takes the place of the first, unless it is in more doubt."""
    found, spent = engine.run(pricer, plan, accuracy)
    aims = np.zeros(len(plan.term))
    if found.wants_aim.any() and len(options := _in_doubt(found, accuracy)):
        aimed, aim = _aimed_plan(plan, options)
        again, effort = engine.run(replace(pricer, is_aimed=True), aimed, _for_wings(accuracy))
        again, effort = take(again, aimed.row_option), take(effort, aimed.row_option)
        taken = _trust(again) >= _trust(take(found, options))
        for column, values in zip((*found, *spent, aims), (*again, *effort, aim), strict=True):
            column[options[taken]] = values[taken]
    return Outcome(found, spent, aims)


def _in_doubt(found: EuropeanEstimates, accuracy: Accuracy) -> Integers:
    # `tol` has dealt with the bias. Without it, the second run's finer grid does.
    error = Z_95 * found.price_stderr + np.abs(found.price_bias) * (accuracy.tol is None)
    is_sharp = error < np.maximum(_ROUGH * found.price, accuracy.price_tol or 0)
    return np.flatnonzero(found.wants_aim & ~(is_sharp & (found.status == Status.OK.value)))


def _trust(found: EuropeanEstimates) -> Integers:
    return np.where(found.status == Status.OK.value, 2, ~np.isnan(found.vol))


def _for_wings(accuracy: Accuracy) -> Accuracy:
    """A far price has a far larger share of grid bias, which only `tol` would refine away."""
    steps = min((2 if accuracy.tol else 4) * accuracy.first_steps, accuracy.max_steps)
    request = accuracy.request._replace(purpose=f"the far wings of {accuracy.request.purpose}")
    return replace(accuracy, first_steps=steps, most_growth=_MOST_GROWTH, request=request)


def _aimed_plan(plan: Plan, options: Integers) -> tuple[Plan, Floats]:
    """With a row for each of these options; and the aim of each."""
    places: dict[Model, int] = {}
    scenario_model = np.array([places.setdefault(s.model, len(places)) for s in plan.scenarios])
    row_model = scenario_model[plan.option_scenario[options]]
    rows = list(places), row_model, plan.maturity[options], plan.term[options]
    aim = _aims(*rows)
    return Plan.build(*rows, aim), aim


def _aims(
    models: Sequence[Model], row_model: Integers, maturity: Floats, log_strike: Floats
) -> Floats:
    """Each is a function of its own row alone, so the rest of a book cannot move it."""
    variance = np.empty_like(maturity)
    order = np.argsort(row_model, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(row_model[order])) + 1):
        variance[rows] = models[row_model[rows[0]]].curve.variance_swap(maturity[rows])
    unit = _EVEN_DEVIATIONS * np.sqrt(variance * maturity)
    steps = np.floor(_EVEN_DEVIATIONS * np.arcsinh(np.abs(log_strike) / unit)) + 0.5
    return np.where(log_strike > 0, 1, -1) * unit * np.sinh(steps / _EVEN_DEVIATIONS)
