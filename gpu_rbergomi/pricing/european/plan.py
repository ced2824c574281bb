"""`Plan`: some options, made ready to be priced under one model after another."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.common.arrays import Floats, Integers, take
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.engine.pricer import StepsAndPaths
from gpu_rbergomi.engine.tolerance import Z_95, mark_misses
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators.black import prices_of
from gpu_rbergomi.estimators.european import EuropeanEstimates
from gpu_rbergomi.models.many import checked_models, kind_of
from gpu_rbergomi.models.rough_bergomi import RoughBergomi
from gpu_rbergomi.models.table import ModelTable, warn_of_rho
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.changes import Changes
from gpu_rbergomi.pricing.european.jacobian import JacobianResult, input_names, jacobian_of
from gpu_rbergomi.pricing.european.leveraged import with_changes
from gpu_rbergomi.pricing.european.nodes import Nodes
from gpu_rbergomi.pricing.european.price import PriceResult, ResultTerms, result_with_greeks
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.european.run_plan import Recordings, RunPlan
from gpu_rbergomi.pricing.european.search import node_vols
from gpu_rbergomi.pricing.european.smiles import SmileNodes
from gpu_rbergomi.pricing.european.surfaces import SurfaceNodes
from gpu_rbergomi.pricing.european.valuation import EuropeanValuation
from gpu_rbergomi.pricing.european.wings import Pricing
from gpu_rbergomi.pricing.job import Job, open_job
from gpu_rbergomi.products.european import Contracts, check_room
from gpu_rbergomi.products.status import STATUS_DTYPE, Status, all_ok, are_ok
from gpu_rbergomi.schemes.scenarios import Scenarios

_PICKLE_VERSION = 1
_NODES = {"smiles": SmileNodes, "surface": SurfaceNodes}
_ANY_MODEL = ModelTable.of([RoughBergomi(0.1, 1, 0, 0.04)])


class Simulated(NamedTuple):
    """Options, each with the way in which it is simulated."""

    maturity: Floats
    log_strike: Floats
    steps: Integers
    paths: Integers
    drift_to: Floats


class PlanStage(NamedTuple):
    """What is kept of a stage of the search."""

    simulated: Simulated
    breakpoints: Floats | None
    nodes: Nodes | None
    """How options are read off those. None if they are the options."""
    kept: Integers
    options: Integers
    """Which of the options that it gives are used, and their places among the plan's."""


@dataclass(frozen=True, eq=False)
class Blueprint:
    """All that a plan is. It has no model and no hardware."""

    kind: str
    """Of the models that it takes."""
    settings: Mapping[str, Any]
    """The keywords of `open_job`."""
    contracts: Contracts
    index: Any
    row_option: Integers
    options: Simulated
    """The distinct ones. One that is read off nodes has the steps and paths of the nearest."""
    stages: Sequence[PlanStage]
    greeks: bool
    hedge_horizon: float | None
    changes: Changes | None = None
    """For models with a leverage."""


class Plan:
    """Options whose nodes, grids, paths and random numbers are settled. `prepare` makes one.

    Its prices are smooth in the model, and each has its own errors. It takes any model of the kind
    that it was prepared for, on any curve. If one is too hard for it, the status says so.

    It can be used from several threads at once, and pickled. An unpickled plan opens the back end
    that was asked for, and has no executor.
    """

    def __init__(self, blueprint: Blueprint, job: Job | None = None) -> None:
        self._blueprint = blueprint
        self._recordings = Recordings()
        if job:
            self._job = job

    def price(self, model: Model | Sequence[Model]) -> PriceResult:
        """What `price` gives, for one model or many."""
        start = time.perf_counter()
        blueprint = self._blueprint
        models = self._checked(model)
        terms = self._terms(model, len(models))
        pricing = self._pricing(models.plain)
        if not (blueprint.greeks or blueprint.changes):
            return terms.result(pricing, self._job, {}, start)
        valuation = self._valuation(models, terms, pricing)
        if not blueprint.greeks:
            return terms.result(valuation.pricing, self._job, {}, start)
        return one_blas_thread(result_with_greeks)(valuation, terms, blueprint.hedge_horizon, start)

    @one_blas_thread
    def jacobian(self, model: Model | Sequence[Model]) -> JacobianResult:
        """What `jacobian` gives. The slopes by the parameters take the plan's own paths."""
        start = time.perf_counter()
        models = self._checked(model)
        names = input_names(models)
        terms = self._terms(model, len(models))
        valuation = self._valuation(models, terms, self._pricing(models.plain))
        return jacobian_of(valuation, names, terms, start, on_own_paths=True)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its options, and so of each array that it gives for one model."""
        return self._blueprint.contracts.shape

    @property
    def nbytes(self) -> int:
        """The working memory that it holds between calls, which is at most 128 MiB. With the CuPy
        back end, that is on the card."""
        return self._recordings.nbytes

    def __repr__(self) -> str:
        blueprint = self._blueprint
        simulated = sum(len(stage.simulated.maturity) for stage in blueprint.stages)
        return (
            f"<Plan: options of the shape {blueprint.contracts.shape}, from {simulated:,} that are "
            f"simulated, for {blueprint.kind}>"
        )

    def __getstate__(self) -> dict[str, Any]:
        """Only numbers, words and arrays, so that a later release can read it."""
        blueprint = self._blueprint
        names = {kind: name for name, kind in _NODES.items()}
        stages = [
            stage._asdict()
            | {"simulated": stage.simulated._asdict()}
            | {"nodes": stage.nodes and (names[type(stage.nodes)], _fields(stage.nodes))}
            for stage in blueprint.stages
        ]
        plain = {"contracts": asdict(blueprint.contracts), "options": blueprint.options._asdict()}
        plain["changes"] = blueprint.changes.content() if blueprint.changes else {}
        return _fields(blueprint) | plain | {"stages": stages, "version": _PICKLE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = dict(state)
        version = state.pop("version")
        if version > _PICKLE_VERSION:
            raise InputError(
                f"This plan is of version {version}, from a later release. Prepare it again here."
            )
        stages = []
        for stage in state["stages"]:
            nodes = stage["nodes"] and _NODES[stage["nodes"][0]](**stage["nodes"][1])
            parts = {"simulated": Simulated(**stage["simulated"]), "nodes": nodes}
            stages.append(PlanStage(**stage | parts))
        state["changes"] = Changes.from_content(state["changes"]) if state["changes"] else None
        state["contracts"] = Contracts(**state["contracts"])
        state["options"] = Simulated(**state["options"])
        state["stages"] = stages
        Plan.__init__(self, Blueprint(**state))

    @cached_property
    def _job(self) -> Job:
        return open_job(**self._blueprint.settings)

    @cached_property
    def _pricer(self) -> EuropeanPricer:
        return EuropeanPricer(self._job.method, keeps_controls=True)

    @cached_property
    def _run_plans(self) -> list[RunPlan]:
        run_plans = []
        for (maturity, k, steps, paths, drift_to), breakpoints, *_ in self._blueprint.stages:
            scenarios = Scenarios(_ANY_MODEL, 0 * steps, maturity, drift_to, breakpoints)
            terms = (
                scenarios,
                k,
                StepsAndPaths(steps, paths),
                np.zeros(len(k), bool),
                self._recordings,
            )
            run_plans.append(RunPlan(self._pricer, self._job.accuracy, *terms))
        return run_plans

    @cached_property
    def _terms_for_one(self) -> ResultTerms:
        return ResultTerms(self._blueprint.contracts, index=self._blueprint.index)

    @cached_property
    def _rows_are_options(self) -> bool:
        row_option = self._blueprint.row_option
        return np.array_equal(row_option, np.arange(len(row_option)))

    def _checked(self, model: Model | Sequence[Model]) -> ModelTable:
        models = ModelTable.of(checked_models(model))
        wanted = self._blueprint.kind
        if kinds := kind_of(models) - {wanted}:
            raise InputError(
                f"The plan was prepared for {wanted}, and cannot price {min(kinds)}. Prepare "
                "another for that."
            )
        warn_of_rho(models)
        return models

    def _terms(self, model: object, count: int) -> ResultTerms:
        if isinstance(model, Model):
            return self._terms_for_one
        contracts = self._blueprint.contracts
        size = contracts.maturity.size
        check_room(count * size, f"{count:,} models by {size:,} contracts")
        model_index = np.arange(count).repeat(size).reshape(count, *contracts.shape)
        return ResultTerms(contracts.repeated(count), model_index)

    def _valuation(
        self, models: ModelTable, terms: ResultTerms, plain: Pricing
    ) -> EuropeanValuation:
        size = len(self._blueprint.row_option)
        contracts = terms.contracts.flat()
        job = self._job
        row_model = np.arange(len(models)).repeat(size)
        valuation = EuropeanValuation.of(models, row_model, contracts, plain, job)
        if not (self._blueprint.changes and len(models)):
            return valuation
        changes = self._blueprint.changes.only(np.tile(np.arange(size), len(models)))
        rows = row_model[None], contracts.maturity[None], contracts.log_strike[None]
        change = one_blas_thread(changes.price)(models, *rows, job)[0]
        pricing = with_changes(plain, changes, change, contracts.log_strike, job.accuracy)
        return replace(valuation, pricing=pricing, changes=changes, plain_spent=plain.spent)

    def _pricing(self, models: ModelTable) -> Pricing:
        """Of every row under each model in turn."""
        blueprint = self._blueprint
        count = len(models)
        options = blueprint.options
        if count != 1:
            options = Simulated._make(np.tile(option, count) for option in options)
        estimates = self._estimates(models, options)
        pricing = Pricing(estimates, StepsAndPaths(options.steps, options.paths), options.drift_to)
        self._mark_misses(models, options, estimates)
        if self._rows_are_options:
            return pricing
        firsts = len(blueprint.options.maturity) * np.arange(count)[:, None]
        return pricing.only((firsts + blueprint.row_option).ravel())

    def _estimates(self, models: ModelTable, options: Simulated) -> EuropeanEstimates:
        stages = self._blueprint.stages
        size = len(self._blueprint.options.maturity)
        if len(stages) == 1 and len(models):
            return self._of_stage(stages[0], self._run_plans[0], models, options)
        whole = self._pricer.blank(len(options.maturity))
        firsts = np.arange(len(models))[:, None]
        for stage, run_plan in zip(stages, self._run_plans, strict=True) if len(models) else ():
            places = (size * firsts + stage.options).ravel()
            of_stage = self._of_stage(stage, run_plan, models, take(options, places))
            for column, values in zip(whole, of_stage, strict=True):
                column[places] = values
        return whole

    def _of_stage(
        self, stage: PlanStage, run_plan: RunPlan, models: ModelTable, options: Simulated
    ) -> EuropeanEstimates:
        placed = stage.nodes and stage.nodes.under(models)
        estimates = run_plan.price(self._job.engine, models, placed.log_strike if placed else None)
        unseen = run_plan.unseen(models)
        if unseen is not None:
            estimates.vol_bias[:] += unseen
            if self._job.accuracy.tol is None:
                estimates.status[are_ok(estimates.status) & (unseen > 0)] = Status.TOL_NOT_MET.value
        if not placed:
            return estimates
        known = node_vols(estimates)
        vol, errors, gap = placed.read(known)
        if len(vol) > len(options.maturity):
            kept = (len(vol) // len(models) * np.arange(len(models))[:, None] + stage.kept).ravel()
            vol, errors, gap = vol[kept], errors[:, kept], gap[kept]
        price, vega = prices_of(vol, options.maturity, options.log_strike)
        stderr = errors[0]
        bias = errors[1] + gap
        status = all_ok(len(vol))
        if known.is_doubted is not None or not np.add.reduce(gap) < np.inf:
            is_heavy = (
                (estimates.status == Status.HEAVY_TAILS.value).reshape(len(models), -1).any(axis=1)
            )
            why = np.where(is_heavy, Status.HEAVY_TAILS.value, Status.UNRESOLVED.value)
            doubts = why.astype(STATUS_DTYPE).repeat(len(vol) // len(models))
            status = np.where(gap < np.inf, status, doubts)
        none = np.zeros(len(vol))
        replicates = np.empty((len(vol), 0))
        wants_drift = none > 0
        return EuropeanEstimates(
            price,
            stderr * vega,
            vol,
            stderr,
            bias,
            none,
            status,
            replicates,
            bias * vega,
            wants_drift,
        )

    def _mark_misses(
        self, models: ModelTable, options: Simulated, estimates: EuropeanEstimates
    ) -> None:
        accuracy = self._job.accuracy
        if accuracy.tol is None or not len(estimates.vol):
            return
        error = Z_95 * estimates.vol_stderr + np.fmax(estimates.vol_bias, 0)
        if np.maximum.reduce(error) <= accuracy.tol and not accuracy.price_tol:
            return
        model = np.arange(len(models)).repeat(len(estimates.vol) // len(models))
        scenarios = Scenarios(models, model, options.maturity, options.drift_to)
        worklist = Worklist.of(scenarios, np.ones(len(model), np.int64), options.log_strike)
        pricer = replace(self._pricer, for_differences=True)
        spent = StepsAndPaths(*options[2:4])
        estimates.wants_drift[:] = False  # as there is to be no second run
        mark_misses(pricer.errors(estimates, worklist, spent), accuracy.tol, accuracy.price_tol)


def _fields(instance: Any) -> dict[str, Any]:
    return {each.name: getattr(instance, each.name) for each in fields(instance)}
