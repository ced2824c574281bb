"""The sums of blocks and the regression on their totals, in NumPy."""

import numpy as np
from scipy.special import ndtr

from gpu_rbergomi.backends.simulation import Integral
from gpu_rbergomi.backends.summands import BlackSummand, Formula, Summands
from gpu_rbergomi.backends.sums import (
    FADE,
    LEAST_SCATTER,
    MISS,
    NEAR_MISS,
    RIDGE,
    SCRAMBLES,
    CrossFit,
    Summary,
    Sums,
    Totals,
)
from gpu_rbergomi.backends.workload import Poll
from gpu_rbergomi.common.arrays import Array, Floats, Integers, as_slice, slices

_SCENARIOS_AT_ONCE = 32  # whose regressions fit in a core's cache


def add_up(summands: Summands, scenarios: Integers, log_strikes: Floats, poll: Poll) -> Sums:
    scenario_count, _, legs, *shape = summands.shape
    likelihoods = np.broadcast_to(summands.likelihood, (scenario_count, legs, *shape))
    option_sums, scenario_sums = [], []
    for scenario, (richardson_weights, likelihood) in enumerate(
        zip(summands.richardson_weights, likelihoods, strict=True)
    ):
        integrals = summands.integrals[:, scenario, :, :legs]
        weights = richardson_weights[..., None, None] * likelihood
        ones = np.ones((len(richardson_weights), *shape))
        common = [ones, ones * (likelihood.mean(axis=0) - 1)]
        for coefficients, exponential in zip(*summands.common, strict=True):
            values = _evaluate(coefficients[scenario], integrals)
            common.append(_combination(np.expm1(values) if exponential else values, weights))
        scenario_sums.append(_entries(common, common, summands.paired))
        paths = [_paths(summand, scenario, integrals) for summand in summands.black]
        centres = [
            _LognormalSpot(0.0, t.centre_variance[scenario, :, None, :, None])
            for t in summands.black
        ]
        for k in log_strikes[scenarios == scenario]:
            poll()
            black = [
                _combination(path.black(k) - centre.black(k), weights)
                for path, centre in zip(paths, centres, strict=True)
            ]
            option_sums.append(_entries(black, common + black, summands.paired))
    return Sums(np.array(option_sums), np.array(scenario_sums))


def _evaluate(coefficients: Floats, integrals: Floats) -> Floats:
    c = coefficients.T[:, :, None, None, None]
    variance = integrals[Integral.VARIANCE]
    summand: Floats = (
        c[0] * integrals[Integral.MARTINGALE]
        + c[1] * variance
        + c[2] * integrals[Integral.VOL]
        + c[3]
    )
    if c[4].any():
        cubes = integrals[Integral.CUBES]
        summand += c[4] * cubes / (1 + c[5] * np.abs(cubes) / np.maximum(variance, 1e-300))
    return summand


def _paths(summand: BlackSummand, scenario: int, integrals: Floats) -> "_LognormalSpot":
    log_spot, variance = (
        _evaluate(each.coefficients[scenario], integrals)
        if isinstance(each, Formula)
        else each[scenario]
        for each in (summand.log_spot, summand.variance)
    )
    if summand.correction is None:
        return _LognormalSpot(log_spot, variance)
    c, cubes = summand.correction[scenario].T[:, :, None, None, None], integrals[Integral.CUBES]
    return _LognormalSpot(
        log_spot, variance, (c[0] * cubes + c[1] * integrals[Integral.LEVERAGE], c[2] * cubes)
    )


def _combination(values: Floats, weights: Floats) -> Array:
    """From (grids, legs, blocks, samples) to (combinations, blocks, samples)."""
    return np.einsum("bglks,glks->bks", weights, values)


def _entries(left: list[Array], right: list[Array], paired: int) -> Array:
    """Of shape (blocks, entries, SCRAMBLES). The first on the right is the constant."""
    richardson_weights, blocks, samples = left[0].shape
    rights = [right] * paired + [right[:1]] * (richardson_weights - paired)
    pairs = [
        (combination, i, j) for combination, right in enumerate(rights) for i in left for j in right
    ]
    padded = np.zeros((blocks, samples + -samples % SCRAMBLES))
    sums = np.empty((blocks, len(pairs), SCRAMBLES))
    for entry, (combination, one, other) in enumerate(pairs):
        np.multiply(one[combination], other[combination], out=padded[:, :samples])
        sums[:, entry] = padded.reshape(blocks, -1, SCRAMBLES).sum(axis=1)
    return sums


class _LognormalSpot:
    """What the Black prices of many paths need that no strike changes."""

    def __init__(
        self, log_spot: Array, variance: Array, correction: tuple[Array, Array] | None = None
    ) -> None:
        self._log_spot = log_spot
        self._spot = np.exp(log_spot)
        self._deviation = np.maximum(np.sqrt(variance), 1e-100)
        self._correction = correction
        self._is_payoff = not variance.any()

    def black(self, log_strike: float) -> Array:
        side = 1.0 if log_strike > 0 else -1.0
        strike = np.exp(log_strike)
        if self._is_payoff:
            return np.maximum(side * (self._spot - strike), 0.0)
        deviation = self._deviation
        d = (self._log_spot - log_strike) / deviation - deviation / 2
        price = side * (self._spot * ndtr(side * (d + deviation)) - strike * ndtr(side * d))
        if self._correction is None:
            return price
        added_variance, skew = self._correction
        by_variance = strike / np.sqrt(8 * np.pi) * np.exp(-0.5 * d * d) / deviation
        return price + by_variance * (added_variance - skew * d / deviation)


def add_blocks(totals: Floats, rows: Integers, blocks: Floats, afresh: bool) -> None:
    running = np.zeros((len(rows), totals.shape[1])) if afresh else totals[as_slice(rows)]
    for block in range(blocks.shape[1]):
        running += blocks[:, block].reshape(running.shape)
    totals[as_slice(rows)] = running


@np.errstate(all="ignore")
def summarise(totals: Totals, fit: CrossFit | None) -> Summary:
    by_option, by_scenario = (each.reshape(len(each), -1, SCRAMBLES) for each in totals.sums)
    entries = by_option.shape[1]
    option_rows = []
    scenario_rows = []
    for some in slices(len(totals.scenarios), _SCENARIOS_AT_ONCE):
        its_options = slice(*totals.option_scenario.searchsorted([some.start, some.stop]))
        options, scenarios = (
            by_option[totals.options[its_options]],
            by_scenario[totals.scenarios[some]],
        )
        whole = _total(scenarios)
        scenario_rows.append(whole)
        columns = [_total(options)]
        if fit:
            place = totals.option_scenario[its_options] - some.start
            trust = 1.0 if fit.trust is None else fit.trust[some].T
            weights = _regression_weights(scenarios, whole, fit, trust)[:, :, place]
            columns += _fit_options(options, columns[0], scenarios[place, 0], weights, fit)
        option_rows.append(np.hstack(columns))
    return Summary.unpack(np.vstack(option_rows), np.vstack(scenario_rows), entries)


def _total(values: Floats) -> Floats:
    while (half := values.shape[-1] // 2) > 0:
        values = values[..., :half] + values[..., half:]
    return values[..., 0]


def _equilibration(whole: Floats, common: int, trust: Floats | float) -> Floats:
    count, totals, squares = whole[:1], whole[:common], whole[: common * common : common + 1]
    means = totals / count
    scatter = squares - totals * means
    varies = scatter > LEAST_SCATTER
    miss = means * means * count * (count - 1) / scatter
    fairness = (MISS * MISS - miss) / (MISS * MISS - NEAR_MISS * NEAR_MISS)
    share = trust * fairness.clip(0, 1)
    scale = np.where(varies, share / (share + FADE * (1 - share)) / np.sqrt(scatter), 0)
    scale[0] = 1 / np.sqrt(count[0])
    return scale


def _regression_weights(
    scenarios: Floats, whole: Floats, fit: CrossFit, trust: Floats | float
) -> Floats:
    """Of shape (common summands, sides, scenarios, scrambles)."""
    common = fit.common
    by_entry = scenarios.swapaxes(0, 1)
    whole = whole.T
    scale = _equilibration(whole, common, trust)[..., None]
    others = (whole[..., None] - by_entry)[: common * common].reshape(common, common, -1, SCRAMBLES)
    g = np.ascontiguousarray(others * scale[:, None] * scale)
    g[range(1, common), range(1, common)] += RIDGE
    x = np.zeros((common, 3, *by_entry.shape[1:]))
    share = scale / by_entry[0]
    share[0] = 0
    x[:, 0] = by_entry[:common] * share
    x[:, 1] = (by_entry[-common:] if fit.has_single else by_entry[:common]) * share
    x[0, 2] = scale[0]
    inverses = []
    for i in range(common):
        inverses.append(1 / g[i, i])
        factors = (g[i + 1 :, i] * inverses[i])[:, None]
        g[i + 1 :, i + 1 :] -= factors * g[i + 1 :, i]
        x[i + 1 :] -= factors * x[i]
    for i in reversed(range(common)):
        x[i] *= inverses[i]
        x[:i] -= g[i, :i, None] * x[i]
    return np.asarray(x * scale[:, None])


def _fit_options(
    options: Floats, whole: Floats, counts: Floats, weights: Floats, fit: CrossFit
) -> list[Floats]:
    """The columns of the means, of their spreads and of the replicates."""
    fitted = np.zeros(weights.shape[1:])
    for summand, weight in enumerate(weights):
        fitted += weight * (whole[:, summand, None] - options[:, summand])
    unfitted = options[:, [0, fit.common + 1 if fit.has_single else 0]] / counts[:, None]
    values = np.stack([unfitted - fitted[:2].swapaxes(0, 1), unfitted], axis=1)
    sums = _total(values)
    left_out = (sums[..., None] - values) * (1 / (SCRAMBLES - 1))
    left_out[:, 0, 0] = fitted[2]
    spreads = _total(np.square(left_out - _total(left_out)[..., None] / SCRAMBLES))
    columns = [sums / SCRAMBLES, spreads, *([left_out[:, :, 0]] if fit.keeps_replicates else [])]
    return [each.reshape(len(options), -1) for each in columns]
