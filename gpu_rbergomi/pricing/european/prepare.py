"""The entry point for plans. It makes the search that `price` makes, and keeps what that chose."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.common.arrays import Flags, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.options import check_keywords
from gpu_rbergomi.common.results import series_index
from gpu_rbergomi.engine.pricer import Accuracy
from gpu_rbergomi.engine.run import Engine, Progress
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.models.many import checked_models, kind_of
from gpu_rbergomi.models.table import ModelTable, warn_of_rho
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.changes import Changes
from gpu_rbergomi.pricing.european.deltas import solve_strikes
from gpu_rbergomi.pricing.european.leveraged import price_rows
from gpu_rbergomi.pricing.european.plan import Blueprint, Plan, PlanStage, Simulated
from gpu_rbergomi.pricing.european.price import checked_contracts, delta_targets
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.european.search import Stage, drifts_like, search
from gpu_rbergomi.pricing.hedging import checked_horizon
from gpu_rbergomi.pricing.job import Job, open_job
from gpu_rbergomi.products.european import Contracts, check_room
from gpu_rbergomi.products.status import Status, are_ok
from gpu_rbergomi.schemes import breakpoints

_MOST_TOP_UPS = 3


@one_blas_thread
def prepare(
    model: Model | Sequence[Model],
    maturity: ArrayLike,
    *,
    strike: ArrayLike | None = None,
    log_strike: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    kind: ArrayLike = "otm",
    forward: ArrayLike = 1.0,
    discount: ArrayLike = 1.0,
    delta_convention: str = "d_plus",
    greeks: bool = False,
    hedge_horizon: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Plan:
    """Settle once how to price these options, to price them under many models.

    The arguments are those of `price`. Given several models, the plan suits the hardest, so give it
    the corners of the range that it will meet. Strikes by `delta` are solved once, for one model.
    `progress` and `checkpoint` serve only the preparing.

    >>> from gpu_rbergomi import RoughBergomi
    >>> plan = prepare(RoughBergomi(0.07, 1.9, -0.9, 0.235**2), 0.25, log_strike=[-0.1, 0, 0.1])
    >>> smile = plan.price(RoughBergomi(0.1, 1.5, -0.7, 0.04))
    >>> smile.implied_vol.round(2), smile.status.tolist()
    (array([0.22, 0.18, 0.15]), ['ok', 'ok', 'ok'])
    """
    check_keywords(options, prepare, open_job)
    models = ModelTable.of(checked_models(model))
    horizon = checked_horizon(hedge_horizon)
    kinds = kind_of(models)
    if len(kinds) != 1:
        raise InputError(
            "A plan needs at least one model, and all of one kind, but there are "
            f"{' and '.join(sorted(kinds)) or 'none'}."
        )
    warn_of_rho(models)
    contracts = checked_contracts(maturity, strike, log_strike, delta, kind, forward, discount)
    size = contracts.maturity.size
    check_room(len(models) * size, f"{len(models):,} models by {size:,} contracts")
    job = open_job(progress, **options)
    if targets := delta_targets(contracts.shape, delta, kind, delta_convention):
        if len(models) > 1:
            raise InputError(
                "A plan has one set of strikes, but delta gives each model its own. Give one "
                "model, or give log_strike."
            )
        solved = solve_strikes(models, np.zeros(size, np.int64), contracts.flat(), targets, job)
        contracts = Contracts(*(each.reshape(contracts.shape) for each in vars(solved).values()))

    whole, changes = job, None
    if models.leverages and size:
        changes, accuracy = _changes(models, contracts.flat(), job)
        job = job._replace(accuracy=accuracy)
    models = models.plain
    worklist = _shared_worklist(models, contracts, job)
    pricer = EuropeanPricer(job.method, keeps_controls=True)
    searched = [
        stage
        for stage in search(worklist, job.accuracy, pricer, job.engine, models)
        if stage.is_kept.any()
    ]
    stages = [_settled(stage, len(models)) for stage in searched]
    terms = maturity, strike, log_strike, delta, kind, forward, discount
    blueprint = Blueprint(
        kind=kind_of(models).pop(),
        settings=_settings(options, job),
        contracts=contracts,
        index=series_index(contracts.shape, *terms),
        row_option=worklist.row_option,
        options=_as_simulated(worklist, searched, stages),
        stages=stages,
        greeks=False,
        hedge_horizon=horizon,
    )
    job = job._replace(engine=Engine(job.engine.hardware))
    if job.accuracy.tol and len(models) > 1 and size:
        were_ok = _were_ok(worklist, searched, len(models))
        options_of = partial(_as_simulated, worklist, searched)
        blueprint = _topped_up(blueprint, models, were_ok, job, options_of)
    blueprint = replace(blueprint, kind=kinds.pop(), greeks=bool(greeks), changes=changes)
    return Plan(blueprint, whole._replace(engine=job.engine))


def _changes(models: ModelTable, contracts: Contracts, job: Job) -> tuple[Changes | None, Accuracy]:
    """For the leverage that is furthest from 1; and what that leaves the plain prices to meet."""
    sizes = [np.abs(np.log(leverage.values)).mean() for leverage in models.leverages if leverage]
    row_model = np.full(len(contracts.maturity), np.argmax(sizes))
    return price_rows(models, row_model, contracts.maturity, contracts.log_strike, job)[2:]


def _shared_worklist(models: ModelTable, contracts: Contracts, job: Job) -> Worklist:
    """Under the model of middle variance, whose smiles' widths place the nodes."""
    flat = contracts.flat()
    every = np.arange(len(models))
    variances = models.total_variance(every, np.full(len(every), flat.maturity.max(initial=1e-3)))
    middle = models.only(variances.argsort()[[len(every) // 2]])
    row_model = np.zeros(len(flat.maturity), np.int64)
    worklist = Worklist.build(middle, row_model, flat.maturity, flat.log_strike)
    if job.method.continuous and len(row_model):
        shared = breakpoints.for_all(models, worklist.scenarios.maturity, job.accuracy.curve_tol)
        worklist.scenarios = replace(worklist.scenarios, breakpoints=shared)
    return worklist


def _settled(stage: Stage, models: int) -> PlanStage:
    """Each node takes a drift if any model needed one, and then the most steps and paths that any
    took. The strikes of a scenario share their paths, so they all get the most."""
    options, nodes, worklist = stage.layout
    steps, paths = (each.reshape(models, -1) for each in stage.at_nodes.spent)
    drift_to = stage.at_nodes.drift_to.reshape(models, -1)
    counts = (drift_to != 0) == (drift_to != 0).any(axis=0)
    drift_to = np.take_along_axis(drift_to, (counts * steps * paths).argmax(axis=0)[None], 0)[0]
    group = np.unique(worklist.option_scenario + 1j * drift_to, return_inverse=True)[1]
    most = np.zeros((2, len(group)), np.int64)
    for highest, spent in zip(most, (steps, paths), strict=True):
        np.maximum.at(highest, group, (counts * spent).max(axis=0))
    own_breakpoints = worklist.scenarios.only(worklist.option_scenario).breakpoints
    return PlanStage(
        Simulated(worklist.maturity, worklist.strike, most[0, group], most[1, group], drift_to),
        own_breakpoints
        if own_breakpoints is not None and np.isfinite(own_breakpoints).any()
        else None,
        nodes,
        stage.is_kept.nonzero()[0],
        options[stage.is_kept],
    )


def _as_simulated(
    worklist: Worklist, searched: Sequence[Stage], stages: Sequence[PlanStage]
) -> Simulated:
    steps, paths = np.zeros((2, len(worklist.strike)), np.int64)
    drift_to = np.zeros(len(worklist.strike))
    for searched_stage, stage in zip(searched, stages, strict=True):
        nearest = (
            searched_stage.placed.nearest()[stage.kept] if searched_stage.placed else stage.kept
        )
        options, simulated = stage.options, stage.simulated
        steps[options], paths[options] = simulated.steps[nearest], simulated.paths[nearest]
        drift_to[options] = drifts_like(worklist, options, simulated.drift_to[nearest])
    return Simulated(worklist.maturity, worklist.strike, steps, paths, drift_to)


def _were_ok(worklist: Worklist, searched: Sequence[Stage], models: int) -> Flags:
    """For each model and option."""
    is_lost = np.ones((models, len(worklist.strike)), bool)
    last = searched[-1]
    if last.reading is None:
        is_lost[:, last.layout.options] = are_ok(last.at_nodes.estimates.status).reshape(models, -1)
    return is_lost


def _topped_up(
    blueprint: Blueprint,
    models: ModelTable,
    were_ok: Flags,
    job: Job,
    options_of: Callable[[Sequence[PlanStage]], Simulated],
) -> Blueprint:
    """One model's finer grid or drift can add to another's noise. Where an option now misses what
    the search met, its paths are doubled."""
    for _ in range(_MOST_TOP_UPS):
        status = Plan(blueprint, job).price(models).status.reshape(len(models), -1)
        is_lost = (status != Status.OK.value) & were_ok[:, blueprint.row_option]
        lost = blueprint.row_option[is_lost.any(axis=0)]
        if not len(lost):
            break
        stages = [_doubled(stage, lost, job.accuracy.max_paths) for stage in blueprint.stages]
        blueprint = replace(blueprint, stages=stages, options=options_of(stages))
    return blueprint


def _doubled(stage: PlanStage, lost: Integers, most: int) -> PlanStage:
    """At all its nodes, or at the options that share their paths with one that was lost."""
    simulated = stage.simulated
    is_lost = np.isin(stage.options, lost)
    scenario = simulated.maturity + 1j * simulated.drift_to
    is_short = is_lost.any() if stage.nodes else np.isin(scenario, scenario[is_lost])
    paths = np.where(is_short, np.minimum(2 * simulated.paths, most), simulated.paths)
    return stage._replace(simulated=simulated._replace(paths=paths))


def _settings(options: dict[str, Any], job: Job) -> dict[str, Any]:
    """Those that open the same job in another process."""
    kept = {
        name: option for name, option in options.items() if name not in ("executor", "checkpoint")
    }
    backend = kept.get("backend", "auto")
    if not isinstance(backend, str):
        kept["backend"] = backend.name
    return kept | {"dtype": job.method.dtype, "seed": job.method.seed}
