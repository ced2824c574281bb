"""The fit of any family, and how far its parameters could be out.

The search, and every slope, takes *rough* prices: a few expiries, on few paths and a coarse grid.
The finish adds to those what all the paths would change, and goes on until that moves nothing.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.calibration.families import FAMILIES, Family, Range
from gpu_rbergomi.calibration.objective import Objective, Target
from gpu_rbergomi.calibration.surface import Smiles
from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.engine.pricer import Accuracy, Purpose
from gpu_rbergomi.estimators.scrambles import jackknife_error
from gpu_rbergomi.estimators.table import ESTIMATORS
from gpu_rbergomi.models.volterra import Model, with_parts
from gpu_rbergomi.pricing.job import Job

_SEARCH = Purpose("search", "a search")
_ROUGH_SHARE, _ROUGH_STEPS = 16, 32
_FEWEST_SOBOL_PATHS, _FEWEST_PATHS = 2**10, 2**14
_SEARCH_STEPS, _FINISHING_STEPS, _MOST_ROUNDS = 30, 6, 8
_SEARCH_GAIN, _FINISHING_GAIN, _ROUND_GAIN = 4e-3, 2e-3, 1e-2  # as shares of the misfit
_CLOSER, _PATIENCE = 2, 4  # for the last finish of a family that has an `other_rho`
_NEGLIGIBLE, _MOST_BIAS = 5e-6, 3e-4  # in vol
_ROUGH_NOISE = 3e-3  # in vol. Rough prices cannot tell apart two fits that are far closer.
_ROUGH_LEVEL_GAP, _LEVEL_GAP = 2e-2, 1e-2  # as shares of a vol, before the curve's last move
# The factor on the damping, after a step that gained over this share of what it promised.
_DAMPING, _AFTER_A_LOSS = ((0.7, 1 / 4), (0.3, 1), (0, 3)), 10
_FEWEST_EXPIRIES = 8  # for their scatter to say anything
_OTHER_SEEDS = range(2, 10)  # for an estimator that has no scrambles to show its noise


class Fit(NamedTuple):
    model: Model
    accuracy: Accuracy
    """With the grid that it came to need."""
    converged: bool
    stderr: dict[str, float]
    quote_stderr: dict[str, float]
    misfit: float


def rough_job(job: Job, times: int = 1) -> Job:
    """With so many times the usual paths."""
    estimator = ESTIMATORS[job.method.estimator]
    paths = job.accuracy.paths or 0
    fewest = _FEWEST_SOBOL_PATHS if estimator.quasi_random else _FEWEST_PATHS
    share = paths // _ROUGH_SHARE // estimator.path_unit * estimator.path_unit
    steps = _ROUGH_STEPS if job.method.continuous else job.accuracy.first_steps
    return job._replace(
        accuracy=job.accuracy.fixed(
            _SEARCH, paths=min(times * max(share, fewest), paths), steps=steps
        )
    )


def best_fit(
    target: Target,
    family: Family,
    free: Mapping[str, Range],
    starts: Sequence[Model],
    job: Job,
    is_warm: bool,
) -> Fit:
    """`is_warm` says that the one start is an earlier fit, which is all that is then tried."""
    if family.grows_from and not is_warm:
        poorer, enrich = FAMILIES[family.grows_from[0]], family.grows_from[1]
        nested_starts = [with_parts(start, xi=starts[0].xi) for start in poorer.starts]
        grown = enrich(search(target, poorer.free, nested_starts).model)
        starts = [*starts, grown if "rho" in free else with_parts(grown, rho=starts[0].rho)]
    candidates = [search(target, free, starts)]
    if not family.other_rho or is_warm:
        return finish(candidates[0], job)
    if "rho" in free:
        held = float(np.clip(family.other_rho, *free["rho"][:2]))
        others = {name: each for name, each in free.items() if name != "rho"}
        refitted = search(target, others, [with_parts(start, rho=held) for start in starts])
        candidates.append(search(target, free, [refitted.model]))
    # Rough prices cannot tell which is the better, and their slopes stop short in its long valley.
    fit = min((finish(candidate, job) for candidate in candidates), key=lambda each: each.misfit)
    closer = target._replace(rough=rough_job(job, _CLOSER))
    again = finish(Objective(closer, free, fit.model), job, _PATIENCE)
    return min(fit, again, key=lambda each: each.misfit)


def search(target: Target, free: Mapping[str, Range], starts: Sequence[Model]) -> Objective:
    """The best of those from each start."""

    def settle(objective: Objective) -> float:
        objective.move_curve()
        for _ in range(_MOST_ROUNDS):
            size = _descend(objective, _SEARCH_STEPS, _SEARCH_GAIN, _ROUGH_NOISE)
            if objective.move_curve() < _ROUGH_LEVEL_GAP:
                break
        return size

    return min((Objective(target, free, start) for start in starts), key=settle)


def finish(objective: Objective, job: Job, patience: int = 1) -> Fit:
    """In rounds: the parameters, then the curve, then a finer grid if its bias shows. The first
    rounds have every expiry, but only the search's paths. With `patience` it takes so many times
    the steps, down to gains that are so many times smaller."""
    for _ in range(_MOST_ROUNDS if objective.target.surface.is_sketched else 0):
        objective.correct_sketch()
        _descend(objective, _FINISHING_STEPS, _SEARCH_GAIN, _ROUGH_NOISE)
        if objective.move_curve() < _ROUGH_LEVEL_GAP:
            break
    for rounds_left in reversed(range(_MOST_ROUNDS)):
        smiles = objective.correct(job)
        start = objective.point
        accuracy = job.accuracy
        bias = np.quantile(smiles.bias[:, objective.target.surface.is_fitted], 0.9)
        if is_coarse := bias > _MOST_BIAS and accuracy.first_steps < accuracy.max_steps:
            job = job._replace(accuracy=replace(accuracy, first_steps=2 * accuracy.first_steps))
        before = np.linalg.norm(objective.misfit(objective.prices(start), start))
        size = _descend(objective, patience * _FINISHING_STEPS, _FINISHING_GAIN / patience)
        # Along a valley that no quote can see, there is always a long step that gains nothing.
        gains_little = before - size < max(_ROUND_GAIN * size, _NEGLIGIBLE)
        is_settled = not is_coarse and (gains_little or objective.is_near(start, objective.point))
        model, gap = objective.with_curve()
        converged = bool(is_settled and gap < _LEVEL_GAP)
        if converged or not rounds_left:
            break
        objective.begin(model)
    return Fit(model, job.accuracy, converged, *_errors(objective, smiles, job), size)


def _descend(objective: Objective, steps: int, enough: float, noise: float = 0) -> float:
    """Levenberg and Marquardt's method, within the bounds. It stops after a step that promised to
    gain less than that share of the misfit or of the noise, and returns the misfit's size. SciPy's
    own loop would price several more times to find that out."""
    from scipy.optimize import lsq_linear

    point, scale, damping = objective.point, objective.steps, 1e-3
    gaps = objective.misfit(objective.prices(point), point)
    for _ in range(steps if len(point) else 0):
        size = max(float(np.linalg.norm(gaps)), _NEGLIGIBLE)
        slopes = objective.slopes(point, gaps) * scale
        # The same least squares in as many rows as there are unknowns.
        root = np.linalg.cholesky(slopes.T @ slopes / size**2 + damping * np.eye(len(point)))
        bounds = (objective.low - point) / scale, (objective.high - point) / scale
        step = lsq_linear(root.T, -np.linalg.solve(root, gaps @ slopes / size**2), bounds, "bvls").x
        before = np.linalg.norm(gaps)
        promised = before - np.linalg.norm(gaps + slopes @ step)
        trial = (point + scale * step).clip(objective.low, objective.high)
        misfit = objective.misfit(objective.prices(trial), trial)
        gain = before - np.linalg.norm(misfit)
        if gain > 0:
            point, gaps = trial, misfit
        if promised < max(enough * max(size, noise), _NEGLIGIBLE / 100):
            break
        factor = next((each for least, each in _DAMPING if gain > least * promised), _AFTER_A_LOSS)
        damping = max(damping * factor, 1e-6)
    objective.point = point
    return float(np.linalg.norm(gaps))


def _errors(
    objective: Objective, smiles: Smiles, job: Job
) -> tuple[dict[str, float], dict[str, float]]:
    """Each free parameter's standard error from the noise, and from the quotes."""
    if not objective.count:
        return {}, {}
    gaps = objective.misfit(objective.prices(objective.point), objective.point)
    slopes = objective.slopes(objective.point, gaps)
    scale = objective.steps
    to_point = scale[:, None] * np.linalg.pinv(slopes * scale)
    noise = _from_noise(objective, to_point, smiles, job)
    quotes = _from_quotes(objective, gaps, slopes, to_point)
    return objective.in_parameters(noise), objective.in_parameters(quotes)


def _from_noise(objective: Objective, to_point: Floats, smiles: Smiles, job: Job) -> Floats:
    """How far other random numbers would move the least squares. Sobol scrambles tell for free. The
    VIX's noise is far smaller than the smiles'."""
    prices = objective.prices(objective.point)
    moves = smiles.noise
    has_scrambles = len(moves)
    if not has_scrambles:
        others = (job._replace(method=job.method.reseeded(offset)) for offset in _OTHER_SEEDS)
        moves = np.array(
            [objective.target.surface.price([objective.model], j).vols for j in others]
        )
        moves -= moves.mean(axis=0)
    moves = np.pad(moves.reshape(len(moves), -1), [(0, 0), (1, len(prices) - moves[0].size - 1)])
    points = to_point @ objective.misfit(prices + moves, objective.point).T
    return jackknife_error(points) if has_scrambles else np.asarray(points.std(axis=1, ddof=1))


def _from_quotes(objective: Objective, misfit: Floats, slopes: Floats, to_point: Floats) -> Floats:
    """The larger of two estimates. One takes the quotes' errors as independent, and as large as
    their scatter or their spread shows. The other lets those of an expiry go together, as a model's
    misfits do."""
    point, expiry, surface = objective.point, objective.row_level, objective.target.surface
    gaps = misfit[: len(expiry)]
    to_point = sensitivity = to_point[:, : len(expiry)]
    freedom = 1 - (slopes[: len(expiry)].T * to_point).sum(axis=0)

    def by_expiry(rows: Floats) -> Floats:
        return np.array([np.bincount(expiry, row) for row in rows], float)

    if objective.target.fit_curve and not objective.target.vix:
        # A quote near the money also sets its expiry's level, and so moves every misfit there.
        follows = (
            objective.on_levels(point, misfit) / objective.row_weight / surface.anchor_vols[expiry]
        )
        shares = surface.anchor_shares
        sensitivity = to_point - by_expiry(to_point * follows)[:, expiry] * shares
        freedom += follows * (follows * np.bincount(expiry, shares**2)[expiry] - 2 * shares)
    market = np.arange(len(objective.markets)).repeat(
        [len(mids) for mids, _, _ in objective.markets]
    )
    squares, free = np.bincount(market, gaps**2), np.bincount(market, freedom)
    scatter = (squares / np.where(free > 0.5, free, np.nan))[market]
    spreads = np.concatenate([each for _, each, _ in objective.markets]) * objective.row_weight
    variances = np.fmax(scatter, spreads**2 / 12)
    variance = sensitivity**2 @ np.where(market > 0, np.nan_to_num(variances), variances)
    count = len(np.unique(expiry))
    if count >= _FEWEST_EXPIRIES:
        together = (by_expiry(to_point * gaps) ** 2).sum(axis=1)
        variance = np.fmax(variance, together * count / max(count - objective.count, 1))
    return np.asarray(np.sqrt(variance))
