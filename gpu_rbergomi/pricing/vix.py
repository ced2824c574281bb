"""VIX futures and options: `price_vix`, and how the engine sees them. An option's term is its
strike, and the steps of its grid are the nodes that stand for the VIX's window."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from gpu_rbergomi.backends import Backend, Devices
from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.backends.types import (
    BLOCK_PATHS,
    SCRAMBLES,
    VIX_STREAM,
    Poll,
    Sums,
    Totals,
    Workload,
    blocks_in,
)
from gpu_rbergomi.common.arrays import Floats, Integers, runs, slices, take
from gpu_rbergomi.common.options import checked_option
from gpu_rbergomi.common.results import Tabular, series_index
from gpu_rbergomi.common.rules import checked
from gpu_rbergomi.engine.fingerprint import reference_worklist
from gpu_rbergomi.engine.pricer import Accuracy, Effort, Errors, Sampler
from gpu_rbergomi.engine.run import Progress
from gpu_rbergomi.engine.saved_work import Folder
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.engine.worklist import Worklist
from gpu_rbergomi.estimators import vix
from gpu_rbergomi.estimators.european import is_pinned_wing
from gpu_rbergomi.estimators.vix import LEGS, Control, VixEstimates, vix_control
from gpu_rbergomi.models.volterra import Model, checked_model
from gpu_rbergomi.pricing.job import DEFAULT_SEED, open_job
from gpu_rbergomi.products.european import Contracts, are_calls, checked_kinds
from gpu_rbergomi.products.status import Status
from gpu_rbergomi.schemes.scenarios import Scenarios
from gpu_rbergomi.schemes.vix import FEWEST_NODES, MOST_NODES, quadrature_bias

_STEPS_A_NODE = 5  # a node is array code, and takes as long as several steps of a fused path


@dataclass(frozen=True)
class VixPricer:
    """Implements `Pricer`, which documents each member. `tol` is in implied vol."""

    window: float
    seed: int
    revision = 1
    order = 2.0  # that of a jump in the curve, which falls between two nodes

    @property
    def identity(self) -> Mapping[str, object]:
        return {"product": "vix", "window": self.window, "seed": self.seed}

    def reference_run(self) -> tuple["VixPricer", Worklist, int]:
        return VixPricer(window=0.1, seed=0), reference_worklist([0.15, 0.25]), FEWEST_NODES

    def workload(self, steps: int) -> Workload:
        return Workload(_STEPS_A_NODE * steps, 1, BLOCK_PATHS // vix.LEGS, "recursive", "float64")

    def forms(self, scenarios: Scenarios) -> Integers:
        return np.zeros(len(scenarios), np.int64)

    def sampler(self, scenarios: Scenarios, steps: int) -> Sampler:
        every = [vix_control(*each, self.window, steps) for each in scenarios.one_by_one()]

        def block_sums(
            backend: Backend, rows: Integers, worklist: Worklist, paths: range, poll: Poll
        ) -> Sums:
            controls, xp = [every[row] for row in rows], backend.xp
            draws = (max(each.law.factors for each in controls) + 1) // 2  # each is two normals
            shapes = zip((len(worklist.term), len(rows)), vix.ENTRIES, strict=True)
            blocks, maps = blocks_in(paths), [each.volatility for each in controls]
            sums = Sums._make(xp.empty((n, blocks, entries, SCRAMBLES)) for n, entries in shapes)
            room = max(backend.tile_size // (2 * steps * min(len(paths), BLOCK_PATHS)), 1)
            for own in slices(blocks, room):
                tile = paths[own.start * BLOCK_PATHS : own.stop * BLOCK_PATHS]
                pairs = range(tile.start // LEGS, tile.stop // LEGS)
                drawn = backend.normals(self.seed, VIX_STREAM, pairs, draws, "float64")
                normals = xp.ascontiguousarray(drawn.transpose(2, 0, 1)).reshape(-1, len(pairs))
                for some in runs(maps, room // (own.stop - own.start)):
                    poll()
                    options = worklist.span(some)
                    terms = worklist.option_scenario[options] - some.start, worklist.term[options]
                    out = Sums(sums.options[options, own], sums.scenarios[some, own])
                    vix.fill_sums(controls[some], terms, normals, out, backend)
            return sums

        return block_sums

    def estimate(
        self, backend: Backend, totals: Totals, worklist: Worklist, spent: Effort
    ) -> VixEstimates:
        sums, controls = backend.summarise(totals, None), self._controls(worklist, spent)
        return vix.estimate(
            sums, controls, spent.paths, worklist.option_scenario, worklist.maturity, worklist.term
        )

    def blank(self, options: int) -> VixEstimates:
        return VixEstimates.blank(options)

    def errors(self, found: VixEstimates, worklist: Worklist, spent: Effort) -> Errors:
        pairs = zip(worklist.scenarios.one_by_one(), self._controls(worklist, spent), strict=True)
        bias = np.array([quadrature_bias(*s, self.window, c.law, c.deviation) for s, c in pairs])
        log_strike = np.log(worklist.term / found.future)
        _, stderr = found.price(worklist.term, is_call=log_strike > 0)
        price_error = Z_95 * stderr / found.future
        return Errors(
            stderr=found.vol_stderr,
            bias=bias[worklist.option_scenario],
            bias_stderr=np.zeros(len(worklist.term)),
            status=found.status,
            is_ok=found.status == Status.OK.value,
            is_pinned=is_pinned_wing(log_strike, worklist.maturity, found.vol, price_error),
            has_better_run=np.zeros(len(worklist.term), bool),
            price_error=price_error,
        )

    def _controls(self, worklist: Worklist, spent: Effort) -> list[Control]:
        grids = zip(worklist.scenarios.one_by_one(), spent.steps.tolist(), strict=True)
        return [vix_control(*scenario, self.window, nodes) for scenario, nodes in grids]


@dataclass(frozen=True, kw_only=True, eq=False)
class VixResult(Tabular):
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
    """The most that any maturity used."""
    backend: str
    seed: int
    seconds: float
    index: Any = None
    """That of the arguments, if they were pandas Series. `to_frame` keeps it."""


class _Default(int):
    """A default that can be told from the same number given by the caller."""


DEFAULT_WINDOW, DEFAULT_PATHS = 30 / 365, _Default(2**18)
_MOST_RESTRIKES = 3


@one_blas_thread
def price_vix(
    model: Model,
    maturity: ArrayLike,
    *,
    strike: ArrayLike | None = None,
    kind: ArrayLike = "otm",
    discount: ArrayLike = 1.0,
    window: float = DEFAULT_WINDOW,
    paths: float | None = DEFAULT_PATHS,
    tol: float | None = None,
    max_paths: float | None = None,
    backend: str | Backend = "auto",
    seed: int = DEFAULT_SEED,
    threads: int | None = None,
    devices: Devices = None,
    executor: Any = None,
    checkpoint: Folder = None,
    progress: Progress | None = None,
) -> VixResult:
    """Price the VIX future and options on it. With no `strike`, the option is at the money.

    `window` is the length in years that the VIX looks ahead. `tol` is the 95% bound on each implied
    vol's error, and takes the place of `paths`. The rest is as for `price`.

    >>> from gpu_rbergomi import RoughBergomi
    >>> vix = price_vix(RoughBergomi(0.1, 0.3, -0.9, 0.235**2), maturity=0.5, window=1 / 12)
    >>> float(vix.future.round(4)), float(vix.price.round(4))
    (0.234, 0.0085)
    """
    started, model = time.perf_counter(), checked_model(model)
    pricer = VixPricer(checked_option("window", window), checked_option("seed", seed))
    given = checked("strike", 1.0 if strike is None else strike, "vix_strike")
    terms = Contracts.build(maturity=maturity, strike=given, kind=kind, discount=discount)
    if paths is DEFAULT_PATHS and (tol, max_paths) != (None, None):
        paths = None
    how: dict[str, Any] = {"backend": backend, "threads": threads, "devices": devices}
    how |= {"executor": executor, "paths": paths, "tol": tol, "max_paths": max_paths}
    given_accuracy, _, engine = open_job(progress, LEGS, checkpoint=checkpoint, **how)
    accuracy = Accuracy.of(given_accuracy.asked, LEGS, FEWEST_NODES, MOST_NODES)
    times = terms.maturity.ravel()

    def run(strikes: Floats) -> tuple[VixEstimates, int]:
        worklist = Worklist.build([model], np.zeros(len(times), np.int64), times, strikes)
        found, spent = engine.run(pricer, worklist, accuracy)
        most_paths = int(spent.paths.max(initial=accuracy.paths or 0))
        return take(found, worklist.row_option), most_paths

    # At the money, the strike is the future of the run before. It is this run's too as soon as two
    # runs take the same paths, which they do at once unless `tol` chooses them.
    strikes = np.sqrt(model.curve(times)) if strike is None else terms.strike.ravel()
    found, most_paths = run(strikes)
    for _ in range(_MOST_RESTRIKES if strike is None else 0):
        if (strikes != found.future).any():
            found, most_paths = run(strikes := found.future)

    kinds = np.broadcast_to(checked_kinds(kind), terms.shape).ravel()
    is_call = are_calls(kinds, np.log(strikes / found.future))
    price, price_stderr = found.price(strikes, is_call)
    intrinsic = np.maximum(np.where(is_call, 1, -1) * (found.future - strikes), 0)
    arrays: dict[str, Any] = {
        "maturity": times,
        "strike": strikes,
        "kind": np.where(is_call, "call", "put"),
        "future": found.future,
        "future_stderr": np.sqrt(found.future_variance),
        "price": terms.discount.ravel() * np.maximum(price, intrinsic),
        "price_stderr": terms.discount.ravel() * price_stderr,
        "implied_vol": found.vol,
        "implied_vol_stderr": found.vol_stderr,
        "status": found.status,
    }
    return VixResult(
        **{name: array.reshape(terms.shape) for name, array in arrays.items()},
        paths=most_paths,
        backend=engine.hardware.backend_name,
        seed=pricer.seed,
        index=series_index(terms.shape, maturity, strike, kind, discount),
        seconds=time.perf_counter() - started,
    )
