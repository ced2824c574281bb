"""How many steps and paths each scenario needs for its options to meet a tolerance.

An option's error is 1.96 standard errors plus the size of the grid's bias.
"""

from typing import NamedTuple

import numpy as np

from gpu_rbergomi.backends.workload import BLOCK_PATHS
from gpu_rbergomi.common.arrays import Flags, Floats, Integers, take
from gpu_rbergomi.engine.pricer import Errors, StepsAndPaths, Task
from gpu_rbergomi.products.status import Status

Z_95 = 1.959963984540054

# An option whose price is resolved may ask for no more than these steps and paths, and one that has
# a better run for fewer paths still, and no finer grid. If `tol` needs more, it is left unresolved.
_RESOLVED_STEPS, _RESOLVED_PATHS, _PATHS_BEFORE_BETTER_RUN = 2**10, 2**20, 2**15
_ROUNDS_FORESEEN = 3  # a need that lies further off is too rough a guess to give up on

# Early estimates of the error are rough, so ask for a little more and grow by bounded factors.
_MARGIN, _MOST_DOUBLINGS = 1.15, 2
_MOST_OVERPAID = 2  # no option that can finish alone gets more than this times what it asked for
_BLIND_GROWTH = 4  # of the paths, where the error cannot be trusted at all

# These are shares of tol. Work goes as steps / (tol − bias)², which is least near the first. Above
# the second the grid is refined. Above the third, on the finest grid, tol is out of reach.
_BIAS_TARGET, _BIAS_LIMIT, _HOPELESS_BIAS = 0.35, 0.5, 0.8

# The bias less this many of its own standard errors is the part that more paths will not remove.
_SURE = 2.0


class _Needs(NamedTuple):
    """What each option asks for. It asks for a finer grid, or for more paths, or for neither."""

    scenario: Integers
    finer_grid: Flags
    more_paths: Flags
    doublings: Floats
    """Of the steps, to bring the bias to its target."""
    growth: Floats
    """The factor on the paths that would just meet the tolerance."""
    growth_on_new_grid: Floats
    """The same, were the bias at its target."""


def next_steps_and_paths(
    task: Task, errors: Errors, spent: StepsAndPaths, tol: float
) -> tuple[StepsAndPaths, Flags]:
    """For each scenario, which is what was spent if that is enough or all that is allowed; and
    which options asked for more."""
    is_met = errors.is_ok & (_whole(errors) <= tol)
    if is_met.all():
        return spent, ~is_met
    # Most options of a sweep are done by now, and need not be looked at again.
    (rest,) = (~is_met).nonzero()
    scenario_of = task.worklist.option_scenario[rest]
    asks = np.zeros(len(is_met), bool)
    needs = _needs(task, take(errors, rest), scenario_of, take(spent, scenario_of), tol)
    asks[rest] = needs.finer_grid | needs.more_paths
    steps = _refined_steps(task, needs, spent)
    paths = _grown_paths(task, needs, spent), _paths_for_new_grid(task, needs, spent)
    wanted = StepsAndPaths(steps, np.where(steps == spent.steps, *paths))
    return wanted, asks


def mark_misses(errors: Errors, tol: float, price_tol: float | None) -> None:
    """Change the status of the options whose error is too large, and of those whose price was all
    that was wanted."""
    missed = errors.is_ok & (_whole(errors) > tol)
    if missed.any():
        gave_up = _may_give_up(take(errors, missed.nonzero()[0]), price_tol)
        errors.status[missed] = np.where(gave_up, Status.UNRESOLVED.value, Status.TOL_NOT_MET.value)
    if price_tol:
        has_vol = missed | (errors.status == Status.UNRESOLVED.value)
        errors.status[has_vol & (errors.price_error < price_tol)] = Status.OK.value


def _whole(errors: Errors) -> Floats:
    return Z_95 * errors.stderr + errors.bias


@np.errstate(over="ignore", divide="ignore", invalid="ignore")
def _needs(
    task: Task, errors: Errors, scenario: Integers, spent: StepsAndPaths, vol_tol: float
) -> _Needs:
    """`spent` has an entry for each option."""
    is_ok = errors.is_ok
    noise = Z_95 * errors.stderr
    whole = _whole(errors)
    # Each option's own tolerance: `price_tol` is a wider one where there is little vega.
    price_tol = task.accuracy.price_tol or 0
    tol = np.fmax(vol_tol, np.where(is_ok, price_tol * whole / errors.price_error, 0))

    # The grid is refined if its bias surely takes too much of that, and if it can be.
    sure_bias = np.maximum(errors.bias - _SURE * errors.bias_stderr, 0)
    can_refine = spent.steps < task.accuracy.max_steps
    too_coarse = can_refine & (sure_bias > _BIAS_LIMIT * tol) & (is_ok | np.isinf(sure_bias))
    out_of_reach = ~can_refine & (sure_bias > _HOPELESS_BIAS * tol)

    # The noise must fit in what the bias leaves. If that is nothing, it must be the smaller.
    excess = (whole - sure_bias) / (tol - sure_bias)
    excess = np.where(out_of_reach, noise / np.maximum(tol, sure_bias / 4), excess)
    # Within the first block the controls' slopes are still settling, and noise falls faster.
    growth = np.where(spent.paths < BLOCK_PATHS, excess**1.5, excess * excess)
    growth = np.where(is_ok, growth, _BLIND_GROWTH)

    # An option asks for nothing if it is good enough, or is not worth what it would take.
    foreseen = np.minimum(growth, task.accuracy.most_growth**_ROUNDS_FORESEEN)
    gives_up = _may_give_up(errors, price_tol) & _is_too_dear(errors, spent, too_coarse, foreseen)
    is_good = (is_ok & (whole <= tol)) | (errors.price_error < price_tol)
    asks = ~(is_good | gives_up | (out_of_reach & ~is_ok))
    doublings = np.log2(sure_bias / (_BIAS_TARGET * tol)) / task.pricer.order
    room = np.where(_may_give_up(errors, price_tol), np.log2(_RESOLVED_STEPS / spent.steps), np.inf)
    doublings = np.minimum(doublings, room)
    return _Needs(
        scenario=scenario,
        finer_grid=asks & too_coarse,
        more_paths=asks & ~too_coarse & (growth > 1),
        doublings=doublings,
        growth=growth,
        growth_on_new_grid=np.where(is_ok, (noise / ((1 - _BIAS_TARGET) * tol)) ** 2, 1),
    )


def _may_give_up(errors: Errors, price_tol: float | None) -> Flags:
    """With `price_tol`, the user has said when a price is resolved. More paths would only find more
    of a heavy tail."""
    is_heavy = errors.status == Status.HEAVY_TAILS.value
    return np.asarray(
        (errors.is_price_resolved & (not price_tol)) | errors.has_better_run | is_heavy
    )


def _is_too_dear(errors: Errors, spent: StepsAndPaths, too_coarse: Flags, growth: Floats) -> Flags:
    most_paths = np.where(errors.has_better_run, _PATHS_BEFORE_BETTER_RUN, _RESOLVED_PATHS)
    is_finest = errors.has_better_run | (spent.steps >= _RESOLVED_STEPS)
    return np.where(too_coarse, is_finest, spent.paths * _MARGIN * growth > most_paths)


def _refined_steps(task: Task, needs: _Needs, spent: StepsAndPaths) -> Integers:
    """Doubled until the worst bias of a scenario should be near the target."""
    doublings = _most(
        task, needs, needs.doublings.round().clip(1, _MOST_DOUBLINGS), needs.finer_grid
    )
    return np.asarray(np.minimum(spent.steps << doublings.astype(int), task.accuracy.max_steps))


def _grown_paths(task: Task, needs: _Needs, spent: StepsAndPaths) -> Integers:
    most = task.accuracy.most_growth
    growth = np.minimum(_MARGIN * _most(task, needs, needs.growth, needs.more_paths), most)
    paths = _rounded(np.maximum(growth, 1.0) * spent.paths.astype(float))
    if task.accuracy.options_finish_alone:
        inverse = _most(task, needs, 1 / np.fmax(needs.growth, 1), needs.more_paths)
        least = 1 / inverse.clip(1 / most)  # the least growth that any option asks for
        paths = np.minimum(paths, _MOST_OVERPAID * _rounded(spent.paths * _MARGIN * least))
        paths = _on_ladder(paths)
    return np.where(growth > 1, np.minimum(paths, task.accuracy.max_paths), spent.paths)


def _paths_for_new_grid(task: Task, needs: _Needs, spent: StepsAndPaths) -> Integers:
    """No more than the last grid had, as a new one must first show what it needs."""
    share = np.fmin(
        _most(task, needs, needs.growth_on_new_grid, needs.finer_grid | needs.more_paths), 1
    )
    paths = _rounded(np.maximum(spent.paths * share, task.accuracy.first_paths))
    paths = _on_ladder(paths) if task.accuracy.options_finish_alone else paths
    return np.asarray(np.minimum(paths, spent.paths))


def _most(task: Task, needs: _Needs, asked: Floats, asks: Flags) -> Floats:
    """For each scenario, the most that any of its options asks for, or 0."""
    most = np.zeros(len(task.worklist.scenarios))
    np.maximum.at(most, needs.scenario[asks], asked[asks])
    return most


def _on_ladder(paths: Integers) -> Integers:
    """The nearest with three binary digits, which `_MARGIN` makes up for. Many scenarios then stop
    at the same few places, and so a long run takes few stages."""
    unit = 1 << np.maximum(np.frexp(paths)[1].astype(np.int64) - 3, 0)
    return np.asarray((paths + unit // 2) // unit * unit)


def _rounded(paths: Floats) -> Integers:
    """Up to whole blocks, or within the first to a power of two, which suits Sobol points."""
    blocks, power = BLOCK_PATHS * np.ceil(paths / BLOCK_PATHS), 2 ** np.ceil(np.log2(paths))
    return np.asarray(np.minimum(blocks, power), np.int64)
