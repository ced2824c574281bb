"""How many steps and paths each scenario needs for its options to meet a tolerance.

An option's error is 1.96 standard errors plus the size of the bias that extrapolation leaves.
"""

import numpy as np
from numpy.typing import NDArray

from cpu_fallback.inputs import Floats
from gpu_rbergomi import extrapolation
from gpu_rbergomi.batches import BLOCK_PATHS, Effort
from gpu_rbergomi.black import distance, unit_vega
from gpu_rbergomi.estimates import Estimates
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.settings import Settings
from gpu_rbergomi.status import Status

Z_95 = 1.959963984540054

# An option beyond 1 delta whose price is known to within this share of the forward may ask for
# no more than this effort. If its vol needs more, it is left unresolved.
PINNED = 1e-5
_WING_DISTANCE, _WING_STEPS, _WING_PATHS = 2.33, 2**10, 2**20

# Early estimates of the error are rough, so aim a little high and grow by bounded factors.
_MARGIN, _MOST_GROWTH, _BLIND_GROWTH, _MOST_DOUBLINGS = 1.15, 16, 4, 3

# Work goes as steps / (tol − bias)², which is least with about this share of tol left to bias.
_BIAS_AIM, _BIAS_LIMIT = 0.35, 0.5


def first_effort(settings: Settings, scenarios: int) -> Effort:
    paths = settings.paths or min(BLOCK_PATHS, settings.max_paths)
    return Effort(np.full(scenarios, settings.first_steps), np.full(scenarios, paths))


def next_effort(found: Estimates, plan: Plan, spent: Effort, settings: Settings) -> Effort | None:
    """What each scenario should have next. None once each has had enough, or all that it may."""
    tol = settings.tol
    if tol is None:
        return None
    steps, paths = (each[plan.option_scenario] for each in spent)
    trusted = found.status == Status.OK.value
    bias = np.nan_to_num(found.vol_bias)
    # More paths can remove the part of the estimated bias that may be only noise.
    sure_bias = np.maximum(bias - np.nan_to_num(found.vol_bias_stderr), 0)
    can_refine = steps < settings.max_steps
    too_coarse = trusted & can_refine & (sure_bias > _BIAS_LIMIT * tol)
    # Where the finest grid's bias rules out tol, paths are wanted only until it is the main error.
    stuck = ~can_refine & (sure_bias > 0.8 * tol)
    with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
        excess = np.where(
            stuck,
            Z_95 * found.vol_stderr / np.maximum(tol, sure_bias / 4),
            (error(found) - sure_bias) / (tol - sure_bias),
        )
        growth = np.where(trusted, excess * excess, _BLIND_GROWTH)
        asked_paths = np.where(too_coarse, paths, paths * _MARGIN * growth)
    too_dear = (asked_paths > _WING_PATHS) | (too_coarse & (steps >= _WING_STEPS))
    # More paths would only find more of the heavy tail.
    beyond_help = _is_pinned_wing(found, plan) | (found.status == Status.HEAVY_TAILS.value)
    finished = (trusted & (error(found) <= tol)) | (beyond_help & too_dear)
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
    return None if all(map(np.array_equal, wanted, spent)) else wanted


def mark_misses(found: Estimates, plan: Plan, settings: Settings) -> None:
    """Change the status of the options that ended with too large an error."""
    if settings.tol is not None:
        missed = (found.status == Status.OK.value) & (error(found) > settings.tol)
        given_up = _is_pinned_wing(found, plan)
        found.status[missed & given_up] = Status.UNRESOLVED.value
        found.status[missed & ~given_up] = Status.TOL_NOT_MET.value


def error(found: Estimates) -> Floats:
    return Z_95 * found.vol_stderr + np.nan_to_num(found.vol_bias)


def _is_pinned_wing(found: Estimates, plan: Plan) -> NDArray[np.bool_]:
    """A price with no vol counts as a wing."""
    near = distance(plan.log_strike, found.vol * np.sqrt(plan.maturity)) < _WING_DISTANCE
    bias = np.nan_to_num(found.vol_bias * unit_vega(found.vol, plan.maturity, plan.log_strike))
    return np.asarray(~near & (Z_95 * found.price_stderr + bias < PINNED))
