"""Payoffs' programs and their sums, in NumPy. The twin of programs.h and payoffs.h.

Samples are the last axis.
"""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from gpu_rbergomi.backends.dated import TOTALS
from gpu_rbergomi.backends.programs import UFUNCS, Call, Evaluation, GridConstants, Op, Payoffs
from gpu_rbergomi.backends.sums import SCRAMBLES, Sums
from gpu_rbergomi.common.arrays import Array, Floats


def _outputs(
    code: Array, assets: Sequence[Array], numbers: Array, factors: Array, paid: Array = None
) -> Iterator[tuple[int, Array]]:
    """Each of `assets` has its planes in a first axis. The numbers have their dtype."""
    registers: dict[int, Array] = {}
    for word, a, b, c in code.tolist():
        target, op = divmod(word, 256)
        if op == Op.OUT:
            yield b, np.broadcast_to(registers[a], assets[0].shape[1:])
            continue
        if op >= Op.ADD:
            value = UFUNCS[op](registers[a], numbers[~b] if b < 0 else registers[b])
        elif op >= Op.ABS:
            value = UFUNCS[op](registers[a])
        elif op == Op.WHERE:
            value = np.where(registers[a] != 0, registers[b], registers[c])
        elif op == Op.FILL:
            value = numbers[a]
        elif op == Op.PAID:
            value = paid
        else:
            value = assets[b][a] if op == Op.LOAD else assets[b][a] * factors[c]
        registers[target] = value.astype(numbers.dtype, copy=False)


@np.errstate(all="ignore")
def evaluate(task: Evaluation, out: Array) -> None:
    program, planes, numbers, factors = task
    given = planes.swapaxes(0, 1), numbers.astype(planes.dtype), factors.astype(planes.dtype)
    for output, values in _outputs(program.code, *given):
        out[output] = values


@np.errstate(all="ignore")  # the sums show it, and the pricer says so
def add_payoffs(payoffs: Payoffs, planes: Array, paid: Array, out: Sums) -> None:
    numbers = payoffs.numbers.astype(planes.dtype)
    every_call = payoffs.calls.tolist()
    for scenario, calls in groupby(map(Call._make, every_call), lambda call: call.scenario):
        assets = [planes[:, row] for row in payoffs.rows[scenario]]
        constants = payoffs.constants[scenario]
        by_asset = [_controls(*each, payoffs.dates) for each in zip(assets, constants, strict=True)]
        *controls, lost = (np.mean(each, axis=0) for each in zip(*by_asset, strict=True))
        common, biases = zip((np.ones(len(lost)), 0 * lost), *controls, strict=True)
        _add(out.scenarios[scenario], [*(a * b for a in common for b in common), *biases])
        for call in calls:
            code = payoffs.code[call.code :][: call.instructions]
            arguments = (
                numbers[call.numbers :],
                numbers[call.factors :],
                paid is None or paid[call.paid],
            )
            for output, values in _outputs(code, assets, *arguments):
                option = payoffs.options[call.options + output]
                if option >= 0:
                    price, bias = _extrapolated(values, payoffs.scales[option] * constants[0])
                    products = (price * each for each in (*common, price))
                    _add(out.options[option], [*products, bias, abs(price), lost])


def _controls(planes: Array, constants: Floats, dates: int) -> list[Array]:
    """Of one asset: each control's two combinations, and then the underflows."""
    prices = planes[:dates]
    variance, vol, surprise = planes[dates : dates + TOTALS]
    c = GridConstants._make(constants.T.astype(prices.dtype)[..., None, None])
    over_variance = surprise / (variance + c.mean_variance / 16) * c.on_surprise
    controls = [
        (variance / c.mean_variance - 1) * c.on_variance,
        prices[-1] / c.last_forward - 1,
        prices.sum(axis=0) / c.all_forwards - 1,
        (vol / c.mean_vol - 1) * c.on_vol,
        over_variance,
        over_variance * np.sqrt(variance),
    ]
    lost = (prices[-1] < c.least_price)[0].sum(axis=0)
    return [*(_extrapolated(control, constants) for control in controls), lost]


def _extrapolated(values: Array, constants: Floats) -> Array:
    """The price and the bias, from values by grid and leg."""
    pairs = np.add(values[:, 0], values[:, 1], dtype=float)
    return sum(np.outer(weights[:2], pair) for weights, pair in zip(constants, pairs, strict=True))


def _add(sums: Array, rows: Sequence[Array]) -> None:
    """To sums of the shape (blocks, rows, scrambles), one sample after another."""
    for place, row in enumerate(rows):
        by_point = row.reshape(len(sums), -1, SCRAMBLES)
        sums[:, place] = np.concatenate([sums[:, place, None], by_point], axis=1).sum(axis=1)
