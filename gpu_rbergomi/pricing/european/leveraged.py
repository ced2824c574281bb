"""The prices of rows under any models. With a leverage, each is the plain model's price, from the
paper's estimator, plus the change that the leverage makes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from gpu_rbergomi.common.arrays import Floats, Integers
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.common.wording import named
from gpu_rbergomi.engine.pricer import Accuracy, StepsAndPaths
from gpu_rbergomi.engine.tolerance import Z_95
from gpu_rbergomi.estimators.black import vols_of
from gpu_rbergomi.estimators.scrambles import LEAST_SAMPLE_SIZE
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.european.changes import NO_RUN, Changes, Options
from gpu_rbergomi.pricing.european.pricer import EuropeanPricer
from gpu_rbergomi.pricing.european.search import price_worklist
from gpu_rbergomi.pricing.european.wings import Pricing
from gpu_rbergomi.pricing.job import Job
from gpu_rbergomi.products.black import density, unit_vega
from gpu_rbergomi.products.status import Status, are_ok, distrust

_SHARE = 0.6  # of `tol`, which each of the two parts is first asked to meet
# Each round tightens the tolerance by the miss times the margin, but by no more than the last.
_MOST_ROUNDS, _MARGIN, _MOST_TIGHTENING = 4, 1.15, 4
# No more is spent on a change than an option this many deviations out would need. No paths are
# importance-sampled for one that lies further out, and it may miss `tol`.
_FURTHEST = 2.9


class PricedRows(NamedTuple):
    pricing: Pricing
    plain: Pricing
    """The same before any leverage."""
    changes: Changes | None
    accuracy: Accuracy
    """What the plain prices were asked for."""


def price_rows(
    models: ModelTable,
    row_model: Integers,
    maturity: Floats,
    log_strike: Floats,
    job: Job,
    keeps_replicates: bool = False,
) -> PricedRows:
    pricer = EuropeanPricer(job.method, keeps_replicates=keeps_replicates)

    def plain_prices(accuracy: Accuracy) -> Pricing:
        worklist = pricer.worklist(accuracy, models.plain, row_model, maturity, log_strike)
        return price_worklist(worklist, accuracy, pricer, job.engine).only(worklist.row_option)

    if not models.leverages or not len(row_model):
        plain = plain_prices(job.accuracy)
        return PricedRows(plain, plain, None, job.accuracy)
    if not job.method.continuous:
        raise InputError(
            f"{named('steps')} asks for the paper's hybrid scheme, which has no leverage. Leave it "
            f"out, or cap the grid with {named('max_steps')}."
        )
    share, tol, price_tol = _SHARE, job.accuracy.tol, job.accuracy.price_tol
    least_vega = density(np.array(_FURTHEST)) * np.sqrt(maturity)
    vol = None
    for _ in range(_MOST_ROUNDS):
        accuracy = _tightened(job.accuracy, share)
        plain = plain_prices(accuracy)
        usual = np.sqrt(models.total_variance(row_model, maturity) / maturity)
        vol = plain.estimates.vol if vol is None else vol
        vol = np.where(vol > 0, vol, usual)
        scale = np.maximum(unit_vega(vol, maturity, log_strike), least_vega)
        scale = np.maximum(scale, price_tol / tol) if tol and price_tol else scale
        options = Options(row_model, maturity, log_strike, vol * np.sqrt(maturity), scale)
        vol_job = job._replace(accuracy=replace(accuracy, price_tol=None))
        changes, change = Changes.find(models, options, vol_job)
        pricing = with_changes(plain, changes, change, log_strike, job.accuracy)
        estimates, vol = pricing.estimates, pricing.estimates.vol
        can_mend = (estimates.status == Status.TOL_NOT_MET.value) & are_ok(plain.estimates.status)
        can_mend &= unit_vega(vol, maturity, log_strike) > least_vega
        can_mend &= Z_95 * change.stderr + np.abs(change.parts[:, 1]) <= (accuracy.tol or 0) * scale
        if not (tol and can_mend.any()):
            break
        worst = (Z_95 * estimates.vol_stderr + estimates.vol_bias)[can_mend].max() / tol
        share /= min(_MARGIN * worst, _MOST_TIGHTENING)
    return PricedRows(pricing, plain, changes, accuracy)


def _tightened(accuracy: Accuracy, share: float) -> Accuracy:
    tol, price_tol = (each and share * each for each in (accuracy.tol, accuracy.price_tol))
    asked = {**accuracy.asked, "tol": tol, "price_tol": price_tol}
    return replace(accuracy, asked=asked, tol=tol, price_tol=price_tol)


@np.errstate(divide="ignore", invalid="ignore")
def with_changes(
    plain: Pricing, changes: Changes, change: Estimate, log_strike: Floats, accuracy: Accuracy
) -> Pricing:
    """The two parts have paths of their own, so their noise is independent."""
    before = plain.estimates
    maturity = changes.maturity
    steps, paths = changes.steps_and_paths
    price = before.price + change.value
    stderr = np.hypot(before.price_stderr, change.stderr)
    vol, vega, status = vols_of(price, maturity, log_strike)
    bias = before.vol_bias * unit_vega(before.vol, maturity, log_strike)
    bias = np.fmax(bias, np.abs(before.price_bias)) + np.abs(change.parts[:, 1])

    is_doubted = ~are_ok(before.status) & (before.status != Status.TOL_NOT_MET.value)
    status = np.where(is_doubted, before.status, status)
    reach = paths * ndtr(-np.abs(log_strike) / (vol * np.sqrt(maturity)))
    distrust(status, (reach >= LEAST_SAMPLE_SIZE) | (changes.run_of == NO_RUN))
    error = Z_95 * stderr + bias
    if accuracy.tol:
        status[are_ok(status) & (error > accuracy.tol * vega)] = Status.TOL_NOT_MET.value
    else:
        status[are_ok(status) & ~are_ok(before.status)] = Status.TOL_NOT_MET.value
    if accuracy.price_tol:
        has_vol = np.isin(status, [Status.TOL_NOT_MET.value, Status.UNRESOLVED.value])
        is_price_resolved = 2 * error + 3 * np.sqrt(maturity) / paths.clip(1) < accuracy.price_tol
        is_price_resolved |= (status == Status.TOL_NOT_MET.value) & (error < accuracy.price_tol)
        status[has_vol & is_price_resolved & ~is_doubted] = Status.OK.value

    replicates = before.replicates
    if replicates.shape[1]:
        replicates = replicates + change.value[:, None] + change.parts[:, 2:]
    estimates = before._replace(
        price=price,
        price_stderr=stderr,
        vol=vol,
        vol_stderr=stderr / vega,
        vol_bias=bias / vega,
        status=status,
        replicates=replicates,
        price_bias=np.copysign(bias, before.price_bias + change.parts[:, 1]),
    )
    spent = StepsAndPaths(
        np.maximum(plain.spent.steps, steps), np.maximum(plain.spent.paths, paths)
    )
    return Pricing(estimates, spent, plain.drift_to)
