"""How many steps and paths each scenario needs for its options to meet a tolerance.

An option's error is 1.96 standard errors plus the size of the bias that extrapolation leaves.
"""

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.inputs import Floats, Integers
from gpu_rbergomi import extrapolation
from gpu_rbergomi.batches import BLOCK_PATHS, Effort
from gpu_rbergomi.estimates import Estimates
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.settings import Settings
from gpu_rbergomi.status import Status

Z_95 = 1.959963984540054

NEGLIGIBLE_PRICE = 1e-5
"""An option that cannot meet the tolerance stops asking for more once its unit price is known to
be below this, on at least `_PATHS_TO_GIVE_UP` paths."""
_PATHS_TO_GIVE_UP = 2**18

# Early estimates of the error are rough, so aim a little high and grow by bounded factors.
_MARGIN, _MOST_GROWTH, _BLIND_GROWTH, _MOST_DOUBLINGS = 1.15, 16, 4, 3

# Work goes as steps / (tol − bias)², which is least with about this share of tol left to bias.
_BIAS_AIM, _BIAS_LIMIT = 0.35, 0.5


def first_effort(settings: Settings, scenarios: int) -> Effort:
    paths = settings.paths or min(BLOCK_PATHS, settings.max_paths)
    return Effort(np.full(scenarios, settings.first_steps), np.full(scenarios, paths))


def next_effort(found: Estimates, plan: Plan, spent: Effort, settings: Settings) -> Effort:
    """What each scenario should have next: `spent` if that was enough, or all that it may have."""
    tol = settings.tol
    if tol is None:
        return spent
    steps, paths = (each[plan.option_scenario] for each in spent)
    trusted = found.status == Status.OK.value
    bias = np.nan_to_num(found.vol_bias)
    # More paths can remove the part of the estimated bias that may be only noise.
    sure_bias = np.maximum(bias - np.nan_to_num(found.vol_bias_stderr), 0)
    can_refine = steps < settings.max_steps
    too_coarse = trusted & can_refine & (sure_bias > _BIAS_LIMIT * tol)
    # Where the finest grid's bias rules out tol, paths cannot help beyond a noise of that size.
    stuck = ~can_refine & (sure_bias > 0.8 * tol)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        excess = (error(found) - sure_bias) / np.where(stuck, tol, tol - sure_bias)
        growth = np.where(trusted, excess * excess, _BLIND_GROWTH)
    finished = (trusted & (error(found) <= tol)) | _is_beyond_help(found, paths, growth, settings)
    too_coarse &= ~finished

    wanted = Effort(spent.steps.copy(), spent.paths.copy())
    more = ~finished & ~too_coarse & (growth > 1)
    blocks = np.ceil(paths[more] * np.minimum(_MARGIN * growth[more], _MOST_GROWTH) / BLOCK_PATHS)
    asked = np.minimum(blocks.astype(np.int64) * BLOCK_PATHS, settings.max_paths)
    np.maximum.at(wanted.paths, plan.option_scenario[more], asked)

    worst = np.zeros(len(plan.scenarios))
    np.maximum.at(worst, plan.option_scenario[too_coarse], sure_bias[too_coarse])
    for place in np.flatnonzero(worst).tolist():
        order = extrapolation.order(plan.scenarios[place], spent.steps[place])
        doublings = round(np.log2(worst[place] / (_BIAS_AIM * tol)) / order)
        factor = 2 ** min(max(doublings, 1), _MOST_DOUBLINGS)
        wanted.steps[place] = min(factor * spent.steps[place], settings.max_steps)
        wanted.paths[place] = spent.paths[place]  # the new grid must show what it needs first
    return wanted


def mark_misses(found: Estimates, plan: Plan, spent: Effort, settings: Settings) -> None:
    """Change the status of the options that ended with too large an error."""
    if settings.tol is not None:
        missed = (found.status == Status.OK.value) & (error(found) > settings.tol)
        below_cap = spent.paths[plan.option_scenario] < settings.max_paths
        given_up = _is_negligible(found) & below_cap
        found.status[missed & given_up] = Status.UNRESOLVED.value
        found.status[missed & ~given_up] = Status.TOL_NOT_MET.value


def error(found: Estimates) -> Floats:
    return Z_95 * found.vol_stderr + np.nan_to_num(found.vol_bias)


def _is_beyond_help(
    found: Estimates, paths: Integers, growth: Floats, settings: Settings
) -> NDArray[np.bool_]:
    hopeless = (found.status != Status.OK.value) | (growth > settings.max_paths / paths)
    lost = (hopeless & _is_negligible(found)) | (found.status == Status.HEAVY_TAILS.value)
    return np.asarray(lost & (paths >= _PATHS_TO_GIVE_UP))


def _is_negligible(found: Estimates) -> NDArray[np.bool_]:
    return np.abs(found.price) + Z_95 * found.price_stderr < NEGLIGIBLE_PRICE
