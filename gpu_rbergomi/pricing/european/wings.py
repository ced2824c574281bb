"""Far wings get a second run, on paths that are sent towards them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers, take
from gpu_rbergomi.engine.pricer import Accuracy, Purpose, StepsAndPaths
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators.european import EuropeanEstimates
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.extrapolation import FEWEST_STEPS

# Strikes about one deviation apart share a drift. Beyond this many, the gaps grow in proportion.
_EVEN_DEVIATIONS = 6.0
_ROUGH = 0.04  # of its price: with a larger error, a far option's error bar is often too small

# One path with a large likelihood ratio can make most of an importance-sampled run's error. That
# part falls as 1 / paths, and not as its root, so the paths that the error seems to ask for are far
# too many.
_MOST_GROWTH = 3

# Whatever the tolerance. A plan keeps them, and under another model fewer would
# leave a wing unresolved.
_FIRST_PATHS = 2**12


class Pricing(NamedTuple):
    """Of each option of a worklist."""

    estimates: EuropeanEstimates
    spent: StepsAndPaths
    drift_to: Floats
    """0 where the first run stands."""

    @classmethod
    def blank(cls, pricer: EuropeanPricer, options: int) -> "Pricing":
        return cls(
            pricer.blank(options), StepsAndPaths(*np.zeros((2, options), int)), np.zeros(options)
        )

    def only(self, options: Integers) -> "Pricing":
        return Pricing(
            take(self.estimates, options), take(self.spent, options), self.drift_to[options]
        )

    def put(self, options: Integers, other: "Pricing") -> None:
        ours, theirs = ((*each.estimates, *each.spent, each.drift_to) for each in (self, other))
        for column, values in zip(ours, theirs, strict=True):
            column[options] = values


def price_with_wings(
    worklist: Worklist, accuracy: Accuracy, pricer: EuropeanPricer, engine: Engine
) -> Pricing:
    """The second run takes the place of the first, unless it is in more doubt."""
    estimates, spent = engine.run(pricer, worklist, accuracy)
    first = Pricing(estimates, spent, np.zeros(len(worklist.strike)))
    if estimates.wants_drift.any() and len(options := _in_doubt(estimates, accuracy)):
        scenarios = worklist.scenarios.only(worklist.option_scenario[options])
        drift_to = drift_targets(worklist, options)
        drifted = Worklist.build(
            scenarios.models,
            scenarios.model,
            scenarios.maturity,
            worklist.strike[options],
            drift_to,
        )
        again, steps_and_paths = engine.run(
            replace(pricer, has_drift=True), drifted, _for_wings(accuracy)
        )
        again = take(again, drifted.row_option)
        steps_and_paths = take(steps_and_paths, drifted.row_option)
        taken = _trust(again) >= _trust(take(estimates, options))
        first.put(
            options[taken], Pricing(again, steps_and_paths, drift_to).only(taken.nonzero()[0])
        )
    return first


def _in_doubt(estimates: EuropeanEstimates, accuracy: Accuracy) -> Integers:
    # `tol` has dealt with the bias. Without it, the second run's finer grid does.
    error = Z_95 * estimates.price_stderr + (
        np.abs(estimates.price_bias) if accuracy.tol is None else 0
    )
    is_sharp = error < np.maximum(_ROUGH * estimates.price, accuracy.price_tol or 0)
    return np.flatnonzero(
        estimates.wants_drift & ~(is_sharp & (estimates.status == Status.OK.value))
    )


def _trust(estimates: EuropeanEstimates) -> Integers:
    return np.where(estimates.status == Status.OK.value, 2, ~np.isnan(estimates.vol))


def _for_wings(accuracy: Accuracy) -> Accuracy:
    """A far price has a far larger share of grid bias, which only `tol` would refine away."""
    steps = (2 if accuracy.tol else 4) * max(accuracy.first_steps, FEWEST_STEPS)
    return replace(
        accuracy,
        first_steps=min(steps, accuracy.max_steps),
        first_paths=_FIRST_PATHS,
        most_growth=_MOST_GROWTH,
        purpose=Purpose(
            f"{accuracy.purpose.key}/wings", f"the far wings of {accuracy.purpose.words}"
        ),
    )


def drift_targets(worklist: Worklist, options: Integers) -> Floats:
    """Each is a function of its own option alone, so the rest of a book cannot move it."""
    scenarios = worklist.scenarios.only(worklist.option_scenario[options])
    log_strike = worklist.strike[options]
    variance = scenarios.models.total_variance(scenarios.model, scenarios.maturity)
    unit = _EVEN_DEVIATIONS * np.sqrt(variance)
    steps = np.floor(_EVEN_DEVIATIONS * np.arcsinh(np.abs(log_strike) / unit)) + 0.5
    return np.where(log_strike > 0, 1, -1) * unit * np.sinh(steps / _EVEN_DEVIATIONS)
