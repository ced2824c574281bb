"""A run's totals, in NumPy. The twin of cross_fit.h, which explains it, step for step."""

import numpy as np

from gpu_rbergomi.backends.types import (
    LEAST_SCATTER,
    LEAST_VARIATION,
    MISS,
    RIDGE,
    SCRAMBLES,
    CrossFit,
    Summary,
    Totals,
)
from gpu_rbergomi.common.arrays import Floats, Integers, as_slice, slices

_SCENARIOS_AT_ONCE = 32  # whose regressions fit in a core's cache


def add_blocks(totals: Floats, rows: Integers, blocks: Floats, afresh: bool) -> None:
    running = np.zeros((len(rows), totals.shape[1])) if afresh else totals[as_slice(rows)]
    for block in range(blocks.shape[1]):
        running += blocks[:, block].reshape(running.shape)
    totals[as_slice(rows)] = running


@np.errstate(all="ignore")
def summarise(totals: Totals, fit: CrossFit | None) -> Summary:
    by_option, by_scenario = (each.reshape(len(each), -1, SCRAMBLES) for each in totals.sums)
    entries, option_rows, scenario_rows = by_option.shape[1], [], []
    for some in slices(len(totals.scenarios), _SCENARIOS_AT_ONCE):
        own = slice(*totals.option_scenario.searchsorted([some.start, some.stop]))
        options, scenarios = by_option[totals.options[own]], by_scenario[totals.scenarios[some]]
        scenario_rows.append(whole := _total(scenarios))
        columns = [_total(options)]
        if fit:
            place = totals.option_scenario[own] - some.start
            weights = _regression_weights(scenarios, whole, fit)[:, :, place]
            columns += _fit_options(options, columns[0], scenarios[place, 0], weights, fit)
        option_rows.append(np.hstack(columns))
    return Summary.unpack(np.vstack(option_rows), np.vstack(scenario_rows), entries)


def _total(values: Floats) -> Floats:
    while (half := values.shape[-1] // 2) > 0:
        values = values[..., :half] + values[..., half:]
    return values[..., 0]


def _equilibration(whole: Floats, plain: int) -> Floats:
    count, totals, squares = whole[:1], whole[:plain], whole[: plain * plain : plain + 1]
    means = totals / count
    scatter = squares - totals * means
    varies = (scatter > LEAST_VARIATION * squares) & (scatter > LEAST_SCATTER)
    is_fair = means * means * count * (count - 1) <= MISS * MISS * scatter
    scale = np.where(varies & is_fair, 1 / np.sqrt(scatter), 0)
    scale[0] = 1 / np.sqrt(count[0])
    return scale


def _regression_weights(scenarios: Floats, whole: Floats, fit: CrossFit) -> Floats:
    """Of shape (plain terms, sides, scenarios, scrambles)."""
    plain, own, whole = fit.plain, scenarios.swapaxes(0, 1), whole.T
    scale = _equilibration(whole, plain)[..., None]
    others = (whole[..., None] - own)[: plain * plain].reshape(plain, plain, -1, SCRAMBLES)
    g = np.ascontiguousarray(others * scale[:, None] * scale)
    g[range(1, plain), range(1, plain)] += RIDGE
    x, share = np.zeros((plain, 3, *own.shape[1:])), scale / own[0]
    share[0] = 0
    x[:, 0], x[:, 1] = (
        own[:plain] * share,
        (own[-plain:] if fit.has_single else own[:plain]) * share,
    )
    x[0, 2] = scale[0]
    inverses = []
    for i in range(plain):
        inverses.append(1 / g[i, i])
        factors = (g[i + 1 :, i] * inverses[i])[:, None]
        g[i + 1 :, i + 1 :] -= factors * g[i + 1 :, i]
        x[i + 1 :] -= factors * x[i]
    for i in reversed(range(plain)):
        x[i] *= inverses[i]
        x[:i] -= g[i, :i, None] * x[i]
    return np.asarray(x * scale[:, None])


def _fit_options(
    options: Floats, whole: Floats, counts: Floats, weights: Floats, fit: CrossFit
) -> list[Floats]:
    """The columns of the means, of their spreads and of the replicates."""
    fitted = np.zeros(weights.shape[1:])
    for term, weight in enumerate(weights):
        fitted += weight * (whole[:, term, None] - options[:, term])
    plain = options[:, [0, (fit.plain + 1) * fit.has_single]] / counts[:, None]
    values = np.stack([plain - fitted[:2].swapaxes(0, 1), plain], axis=1)
    sums = _total(values)
    left_out = (sums[..., None] - values) * (1 / (SCRAMBLES - 1))
    left_out[:, 0, 0] = fitted[2]
    spreads = _total(np.square(left_out - _total(left_out)[..., None] / SCRAMBLES))
    found = [sums / SCRAMBLES, spreads, *[left_out[:, :, 0]] * fit.keeps_replicates]
    return [each.reshape(len(options), -1) for each in found]
