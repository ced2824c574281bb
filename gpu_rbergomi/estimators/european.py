"""From merged sums to prices, vols, errors, and the status that says whether to trust them."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from gpu_rbergomi.backends.sums import SCRAMBLES, UNFITTED, SumLayout, Summary
from gpu_rbergomi.backends.workload import BLOCK_PATHS
from gpu_rbergomi.common.arrays import Flags, Floats, Integers
from gpu_rbergomi.estimators import scrambles
from gpu_rbergomi.estimators.black import vols_of
from gpu_rbergomi.estimators.moments import BIAS, FORWARD, PRICE, Moments, in_sample
from gpu_rbergomi.estimators.table import Estimator
from gpu_rbergomi.products.black import distance
from gpu_rbergomi.products.status import STATUS_DTYPE, distrust

# On independent paths, the least effective sample size for a standard error to be believed.
_LEAST_SAMPLE_SIZE = 20.0
_ONE_DELTA = 2.33  # standard deviations from the forward
_RESOLVED = 1e-5  # as a share of the forward


class EuropeanEstimates(NamedTuple):
    """One entry for each option. Prices are unit prices. Saved work holds these by name."""

    price: Floats
    price_stderr: Floats
    vol: Floats
    vol_stderr: Floats
    vol_bias: Floats
    """The size of what extrapolation leaves. NaN on a single grid."""
    vol_bias_stderr: Floats
    status: NDArray[np.str_]
    replicates: Floats
    """The price with each scramble left out, if they are kept. Else it has no columns."""
    price_bias: Floats
    """With its sign: what one more extrapolation would add. NaN on a single grid."""
    wants_drift: Flags
    """Whether the option is so far out that paths importance-sampled for it should do better."""

    @classmethod
    def blank(cls, options: int, keeps_replicates: bool) -> "EuropeanEstimates":
        numbers, status = np.zeros((6, options)), np.zeros(options, STATUS_DTYPE)
        replicates = np.zeros((options, SCRAMBLES if keeps_replicates else 0))
        added = np.full(options, np.nan), np.zeros(options, bool)
        return cls._make([*numbers, status, replicates, *added])


@np.errstate(divide="ignore", invalid="ignore", over="ignore")
def estimate(
    summary: Summary,
    layout: SumLayout,
    option_scenario: Integers,
    estimator: Estimator,
    maturity: Floats,
    log_strike: Floats,
    *,
    for_differences: bool,
    keeps_controls: bool,
    has_drift: bool,
) -> EuropeanEstimates:
    """Prices that are `for_differences` may be negative. Paths that are importance-sampled for a
    wing say nothing of the controls' means, nor of the forward. The result shares no array with the
    summary."""
    moments = Moments.of(summary, layout, option_scenario)
    sample_size = moments.effective_sample_size()
    if estimator.quasi_random:
        has_enough = sample_size >= scrambles.LEAST_SAMPLE_SIZE
        find = scrambles.controlled if keeps_controls else scrambles.controlled_if_better
        means, errors, replicates = (
            scrambles.means_of(summary, UNFITTED) if has_drift else find(summary)
        )
        widening = scrambles.widening(sample_size, moments.samples, has_drift)
        np.multiply(errors.T, widening, out=errors.T, where=has_enough)
    else:
        has_enough = sample_size >= _LEAST_SAMPLE_SIZE
        replicates = summary.replicates[:, 0]
        block_samples = BLOCK_PATHS // estimator.legs
        means, errors = in_sample(moments, block_samples, estimator.sums_differences)
    price, price_stderr = means[:, PRICE].copy(), errors[:, PRICE].copy()
    vol, vega, status = vols_of(price, maturity, log_strike)
    if layout.single or (means.shape[1] > BIAS and not estimator.quasi_random):
        bias = means[:, BIAS].copy()
        bias_stderr = errors[:, BIAS]
    else:
        bias = bias_stderr = price * np.nan
    # A put's payoff is bounded, so only calls depend on the paths that the forward misses.
    exposed = None
    if not has_drift and np.count_nonzero(misses := moments.falls_short(FORWARD)):
        exposed = misses[moments.option_scenario] & (log_strike > 0)
    distrust(status, has_enough & (price > 2 * price_stderr), exposed)
    return EuropeanEstimates(
        price=price if for_differences else np.maximum(price, 0),
        price_stderr=price_stderr,
        vol=vol,
        vol_stderr=price_stderr / vega,
        vol_bias=np.abs(bias) / vega,
        vol_bias_stderr=bias_stderr / vega,
        status=status,
        replicates=replicates,
        price_bias=bias,
        wants_drift=np.zeros(len(price), bool),
    )


def is_wing(log_strike: Floats, maturity: Floats, vol: Floats) -> Flags:
    """Beyond 1 delta. A price with no vol counts as a wing."""
    return np.asarray(~(distance(log_strike, vol * np.sqrt(maturity)) < _ONE_DELTA))


def is_resolved_wing(
    log_strike: Floats, maturity: Floats, vol: Floats, price_error: Floats
) -> Flags:
    """`price_error` is the 95% bound on the unit price."""
    return is_wing(log_strike, maturity, vol) & (price_error < _RESOLVED)
