"""How many steps and paths each scenario needs for its options to meet a tolerance.

An option's error is 1.96 standard errors plus the size of the grid's bias.
"""

from typing import NamedTuple

import numpy as np

from gpu_rbergomi.arrays import Flags, Floats, Integers, take
from gpu_rbergomi.backends.types import BLOCK_PATHS
from gpu_rbergomi.engine.accuracy import Effort
from gpu_rbergomi.engine.pricer import Errors, Task
from gpu_rbergomi.products.status import Status

Z_95 = 1.959963984540054

# An option whose price is pinned may ask for no more than this effort. If `tol` needs more, it is
# left unresolved.
_PINNED_STEPS, _PINNED_PATHS = 2**10, 2**20

# Early estimates of the error are rough, so aim a little high and grow by bounded factors.
_MARGIN, _MOST_GROWTH, _MOST_DOUBLINGS = 1.15, 16, 3
_BLIND_GROWTH = 4  # of the paths, where the error cannot be trusted at all

# These are shares of tol. Work goes as steps / (tol − bias)², which is least near the first. Above
# the second the grid is refined. Above the third, on the finest grid, tol is out of reach.
_BIAS_AIM, _BIAS_LIMIT, _HOPELESS_BIAS = 0.35, 0.5, 0.8


class _Needs(NamedTuple):
    """What each option asks for. It asks for a finer grid, or for more paths, or for neither."""

    finer_grid: Flags
    more_paths: Flags
    sure_bias: Floats
    """The bias less its own noise: the part that more paths will not remove."""
    growth: Floats
    """The factor on the paths that would just meet the tolerance."""


def next_effort(task: Task, errors: Errors, spent: Effort, tol: float) -> Effort:
    """For each scenario. It is what was spent if that is enough, or all that is allowed."""
    needs = _needs(errors, take(spent, task.plan.option_scenario), tol, task.accuracy.max_steps)
    steps, paths = _refined_steps(task, needs, spent, tol), _grown_paths(task, needs, spent)
    # A new grid must show what it needs before it gets more paths.
    return Effort(steps, np.where(steps == spent.steps, paths, spent.paths))


def mark_misses(errors: Errors, tol: float) -> None:
    """Change the status of the options whose error is too large."""
    missed = (errors.status == Status.OK.value) & (_whole(errors) > tol)
    errors.status[missed & errors.is_pinned] = Status.UNRESOLVED.value
    errors.status[missed & ~errors.is_pinned] = Status.TOL_NOT_MET.value


def _whole(errors: Errors) -> Floats:
    return Z_95 * errors.stderr + errors.bias


def _needs(errors: Errors, spent: Effort, tol: float, max_steps: int) -> _Needs:
    """`spent` has an entry for each option."""
    trusted, can_refine = errors.status == Status.OK.value, spent.steps < max_steps
    sure_bias = np.maximum(errors.bias - errors.bias_stderr, 0)
    too_coarse = trusted & can_refine & (sure_bias > _BIAS_LIMIT * tol)
    out_of_reach = ~can_refine & (sure_bias > _HOPELESS_BIAS * tol)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        # The noise, over what is allowed it. Where tol is out of reach, paths are wanted only
        # until the bias is the main error.
        excess = np.where(
            out_of_reach,
            Z_95 * errors.stderr / np.maximum(tol, sure_bias / 4),
            (_whole(errors) - sure_bias) / (tol - sure_bias),
        )
        growth = np.where(trusted, excess * excess, _BLIND_GROWTH)
        asked_paths = np.where(too_coarse, spent.paths, spent.paths * _MARGIN * growth)
    too_dear = (asked_paths > _PINNED_PATHS) | (too_coarse & (spent.steps >= _PINNED_STEPS))
    # More paths would only find more of a heavy tail.
    may_give_up = errors.is_pinned | (errors.status == Status.HEAVY_TAILS.value)
    finished = (trusted & (_whole(errors) <= tol)) | (may_give_up & too_dear)
    return _Needs(
        finer_grid=~finished & too_coarse,
        more_paths=~finished & ~too_coarse & (growth > 1),
        sure_bias=sure_bias,
        growth=growth,
    )


def _grown_paths(task: Task, needs: _Needs, spent: Effort) -> Integers:
    """The most that any option of a scenario asks for, in whole blocks."""
    asking = task.plan.option_scenario[needs.more_paths]
    growth = np.minimum(_MARGIN * needs.growth[needs.more_paths], _MOST_GROWTH)
    blocks = np.ceil(spent.paths[asking] * growth / BLOCK_PATHS).astype(np.int64)
    paths = spent.paths.copy()
    np.maximum.at(paths, asking, np.minimum(blocks * BLOCK_PATHS, task.accuracy.max_paths))
    return paths


def _refined_steps(task: Task, needs: _Needs, spent: Effort, tol: float) -> Integers:
    """Doubled until the worst bias of a scenario should be near the aim."""
    worst_bias, steps = np.zeros(len(spent.steps)), spent.steps.copy()
    asking = task.plan.option_scenario[needs.finer_grid]
    np.maximum.at(worst_bias, asking, needs.sure_bias[needs.finer_grid])
    for scenario in np.flatnonzero(worst_bias).tolist():
        order = task.pricer.order(task.plan.scenarios[scenario], steps[scenario])
        doublings = round(np.log2(worst_bias[scenario] / (_BIAS_AIM * tol)) / order)
        factor = 2 ** min(max(doublings, 1), _MOST_DOUBLINGS)
        steps[scenario] = min(factor * steps[scenario], task.accuracy.max_steps)
    return steps
