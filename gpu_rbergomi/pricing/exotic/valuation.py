"""Products that share their paths: priced once to the accuracy that is wanted, and then on the same
random numbers at other spots, vols and dates."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from gpu_rbergomi.arrays import Floats
from gpu_rbergomi.backends.types import SCRAMBLES
from gpu_rbergomi.engine.accuracy import Accuracy, Effort
from gpu_rbergomi.engine.plan import Plan
from gpu_rbergomi.engine.run import Engine
from gpu_rbergomi.estimators.exotic import LEGS, ExoticEstimates
from gpu_rbergomi.estimators.scrambles import spread_to
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.exotic.pricer import Deal, ExoticPricer
from gpu_rbergomi.pricing.exotic.scene import Setting
from gpu_rbergomi.pricing.exotic.schedules import Schedule
from gpu_rbergomi.pricing.settings import MOST_STEPS, Method, accuracy_for

PATH_UNIT = LEGS * SCRAMBLES
_FEWEST_PATHS = 2**10  # for the slopes of the controls


class Job(NamedTuple):
    """What a call asks for, and what runs it."""

    accuracy: Accuracy
    method: Method
    """These two are as for Europeans. Of the method, only the seed and the dtype count."""
    engine: Engine

    def accuracy_on(self, schedule: Schedule) -> Accuracy:
        """`tol` is a bound on the price already, so it is `price_tol` too unless that is given."""
        given, steps = self.accuracy, schedule.fewest_steps
        while steps < given.first_steps and 2 * steps <= MOST_STEPS:
            steps *= 2
        finest = steps << max((given.max_steps // steps).bit_length() - 1, 0)
        tol = given.price_tol or given.tol
        request = given.request._replace(
            paths=given.paths and max(given.paths, _FEWEST_PATHS),
            max_paths=max(given.max_paths, _FEWEST_PATHS),
            tol=tol,
            price_tol=tol,
            purpose="exotics",
        )
        return accuracy_for(request, PATH_UNIT, steps, finest)


@dataclass(frozen=True)
class Valuation:
    model: Model
    setting: Setting
    deals: Sequence[Deal]
    job: Job
    found: ExoticEstimates
    steps: int
    paths: int

    @classmethod
    def run(cls, model: Model, setting: Setting, deals: Sequence[Deal], job: Job) -> Self:
        found, spent = _run([model], setting, deals, job.accuracy_on(setting.schedule), job.engine)
        return cls(
            model, setting, deals, job, found, int(spent.steps.max()), int(spent.paths.max())
        )

    @property
    def notionals(self) -> Floats:
        return np.array([deal.product.notional(self.setting.market.spot) for deal in self.deals])

    @property
    def prices(self) -> Floats:
        """Of each deal, with the last axis that `measures.py` describes."""
        found = self.found._replace(replicates=spread_to(self.found.replicates, self.found.stderr))
        return _columns(found) * self.notionals[:, None]

    def nearby(
        self, models: Sequence[Model] = (), moves: Floats | None = None, years: float = 0.0
    ) -> Floats:
        """The same, of shape (models, deals, moves, that axis). `moves` are factors on the spot,
        with a row for each deal or one for all, and `years` is added to every date.

        A Bermudan keeps its rule, which changes its price only to second order.
        """
        models, schedule = models or [self.model], self.setting.schedule
        moves = np.ones(1) if moves is None else moves
        rows = np.broadcast_to(moves, (len(self.deals), moves.shape[-1])).tolist()
        deals = [
            d._replace(move=move) for d, row in zip(self.deals, rows, strict=True) for move in row
        ]
        accuracy = self.job.accuracy_on(schedule)
        paths = max(self.paths // 2 // PATH_UNIT * PATH_UNIT, min(self.paths, accuracy.first_paths))
        accuracy = accuracy.fixed("the exotics' Greeks", paths=paths, steps=self.steps)
        setting = self.setting._replace(schedule=schedule.moved(years))
        found, _ = _run(models, setting, deals, accuracy, self.job.engine)
        columns = _columns(found).reshape(len(models), len(self.deals), moves.shape[-1], -1)
        return np.asarray(columns * self.notionals[:, None, None])


def _run(
    models: Sequence[Model],
    setting: Setting,
    deals: Sequence[Deal],
    accuracy: Accuracy,
    engine: Engine,
) -> tuple[ExoticEstimates, Effort]:
    """Every deal under every model. They have one kernel, so the plan keeps their order."""
    row_model, term = np.divmod(np.arange(len(models) * len(deals)), len(deals))
    maturity = np.full(len(term), setting.schedule.dates[-1])
    plan = Plan.build(models, row_model, maturity, term.astype(float))
    return engine.run(ExoticPricer(setting, deals), plan, accuracy)


def _columns(found: ExoticEstimates) -> Floats:
    return np.column_stack([found.price, found.bias, found.replicates])
