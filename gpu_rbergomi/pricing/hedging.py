"""The move of the vol that is expected with one of the spot, and the delta that allows for it."""

import numpy as np

from gpu_rbergomi.common.arrays import Floats, Integers, distinct_rows
from gpu_rbergomi.common.errors import ModelWarning, warn
from gpu_rbergomi.common.options import checked_option
from gpu_rbergomi.common.wording import argument
from gpu_rbergomi.models.jump import per_standard_return
from gpu_rbergomi.models.table import ModelTable
from gpu_rbergomi.pricing.estimate import Estimate
from gpu_rbergomi.pricing.greeks import parabola
from gpu_rbergomi.pricing.moves import Move, Valuation

# A curve is warned of if its level today is further than this factor from that of two weeks.
_TWO_WEEKS, _FAR = 14 / 365, 1.25
_ALONG = 0.1  # of the step of a jump, as a return


def checked_horizon(years: float | None) -> float | None:
    return None if years is None else float(checked_option("hedge_horizon", years))


def hedge_delta(valuation: Valuation, delta: Estimate, horizon: float | None) -> Estimate:
    """That delta, plus the slope along the jump of W¹ that is expected with a move of the spot."""
    hedge = Estimate(delta.parts.copy())
    for rows, of_rows in valuation.in_groups():
        prices = of_rows.reprice([Move(), *jumps(of_rows)])
        hedge.parts[rows] += along_the_jump(of_rows, prices[1:] - prices[0], horizon).parts
    return hedge


def jumps(valuation: Valuation) -> list[Move]:
    """A leverage stays where it is as the spot moves, so it has moves of its own."""
    span = jump_span(valuation)
    steps = valuation.jump_steps
    along = steps * _ALONG if valuation.models.leverages else steps[:0]
    return [*(Move(jump=step, span=span) for step in steps), *(Move(along=step) for step in along)]


def along_the_jump(valuation: Valuation, changes: Estimate, horizon: float | None) -> Estimate:
    """What `hedge_delta` adds to delta, from the change in value under each of the `jumps`."""
    return with_a_return(valuation, changes, horizon) / valuation.spot


def with_a_return(valuation: Valuation, changes: Estimate, horizon: float | None) -> Estimate:
    """The change that is expected with a return of 1, from that under each of the `jumps`."""
    steps = valuation.jump_steps[:, None]
    from_jump = parabola(steps, changes[: len(steps)])[0] * jump_per_return(valuation, horizon)
    if valuation.models.leverages:
        from_jump += parabola(steps * _ALONG, changes[len(steps) :])[0]
    return from_jump


def jump_span(valuation: Valuation) -> tuple[Floats, Floats]:
    """Rounded, so that most maturities share their moved models. Only a map that is not lognormal
    needs the last date to be near."""
    octaves = np.log2(valuation.dates[:, [0, -1]]).T
    parts = np.where(valuation.models.has_closed_forms[valuation.row_model], 1, 8)
    first, last = 2 ** (np.round(octaves * parts) / parts)
    return first, last


def jump_per_return(valuation: Valuation, horizon: float | None) -> Floats:
    """For each row, the `Move.jump` that is expected with a return of 1 over the horizon. That ends
    with the row's last date, if not before."""
    models, places = valuation.models, valuation.row_model
    keys = np.column_stack([places, *jump_span(valuation)])
    firsts, key_of = distinct_rows(keys)
    jumps = [per_standard_return(models[int(i)], *span) for i, *span in keys[firsts].tolist()]
    if horizon:
        vols = _vols_over(models, places, np.minimum(horizon, valuation.maturity.clip(1e-9)))
    else:
        vols = np.sqrt(_first_levels(models))[places]
    if models.leverages:
        at_money = [
            leverage((horizon or 0) / 2, 0) if leverage else 1 for leverage in models.leverages
        ]
        vols = vols * np.array(at_money)[places]
    return np.asarray(np.array(jumps)[key_of] / vols)


def warn_of_first_segment(models: ModelTable, horizon: float | None) -> None:
    """A hedge for the next instant is true to the model, but is seldom the one that is wanted if
    that instant is unlike the days after it."""
    if horizon is not None or not models.curves:
        return
    today = np.sqrt(_first_levels(models))
    soon = _vols_over(models, np.arange(len(models)), np.array(_TWO_WEEKS))
    is_far = np.maximum(today / soon, soon / today) > _FAR
    if is_far.any():
        place = is_far.argmax()
        warn(
            f"hedge_delta and ssr are for the next instant, when the curve has a vol of "
            f"{today[place]:.1%}. Over the next two weeks it is about {soon[place]:.1%}, so that "
            "instant may be a weekend or an event. Say for how many years the hedge will be held: "
            f"{argument('hedge_horizon', 0.04)} is two weeks, and 0 is the next instant.",
            ModelWarning,
        )


def _first_levels(models: ModelTable) -> Floats:
    return models.of_xi(lambda curve: curve(0))


def _vols_over(models: ModelTable, places: Integers, years: Floats) -> Floats:
    """The return per unit of W¹, in a regression of W¹ on the return: ∫ξ / ∫√ξ."""
    places, years = np.broadcast_arrays(places, years)
    edges = np.column_stack([0 * years, years])
    return models.averages(places, edges)[:, 0] / models.averages(places, edges, True)[:, 0]
