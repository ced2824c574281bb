"""From moves to the distinct scenarios and options that one run of a group must price."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gpu_rbergomi.common.arrays import Flags, Floats, Integers, distinct_rows
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.exotic.groups import Group
from gpu_rbergomi.pricing.exotic.sampler import Options
from gpu_rbergomi.pricing.exotic.simulator import Scenario
from gpu_rbergomi.pricing.moves import Move, moved_models

_EVERY_ASSET = -1
_SPOT_BITS = 44  # to which a spot's factor is rounded, so that two ways to one move are one option


class MovedDeals(NamedTuple):
    scenarios: list[Scenario]
    options: Options
    option_of: Integers
    """For each move and deal."""
    spot_factors: Floats
    """For each move, deal and asset."""


def moved_scenarios(today: Scenario, moves: Sequence[Move]) -> tuple[list[Scenario], Integers]:
    """The distinct ones, of which today's is the first; and the place of each move's."""
    by_asset = [_moved(model, asset, moves) for asset, model in enumerate(today.law.models)]
    place_of = {today: 0}
    scenario_of = []
    for move, models in zip(moves, zip(*by_asset, strict=True), strict=True):
        law = today.law._replace(models=models)
        shifted = law.shifted(move.correlation) if move.correlation else law
        assert shifted
        years = float(np.asarray(move.years).item())
        scenario = Scenario(shifted, today.markets, years, move.rolls, move.rates)
        scenario_of.append(place_of.setdefault(scenario, len(place_of)))
    return list(place_of), np.array(scenario_of)


def moved_deals(group: Group, moves: Sequence[Move], payer_of: Integers) -> MovedDeals:
    """`payer_of` has a payer for each move and each of the group's deals. A move that does not
    reach a deal leaves it as it is today."""
    scenarios, scenario_of = moved_scenarios(group.today, moves)
    shape = payer_of.shape
    moved_asset = np.array([[_EVERY_ASSET if move.asset is None else move.asset] for move in moves])
    is_reached = _reached(group, moves, moved_asset[:, 0])
    factors = np.exp([np.broadcast_to(move.spot, shape[1:]) for move in moves])
    factors = np.where(is_reached, np.round(factors * 2**_SPOT_BITS) / 2**_SPOT_BITS, 1)

    # A move of the spot is an asset and a factor.
    assets = np.where(factors == 1, _EVERY_ASSET, moved_asset)
    spot_moves = np.column_stack([assets.ravel(), factors.ravel()])
    firsts, spot_move_of = distinct_rows(spot_moves)
    asset, factor = spot_moves[firsts, :1], spot_moves[firsts, 1:]
    is_moved = (asset == np.arange(len(group.assets))) | (asset == _EVERY_ASSET)
    by_asset = np.where(is_moved, factor, 1)

    scenario = np.where(is_reached, scenario_of[:, None], 0)
    rows = np.column_stack([scenario.ravel(), payer_of.ravel(), spot_move_of])
    firsts, option_of = distinct_rows(rows)
    options = Options._make([*rows[firsts].T, by_asset])
    return MovedDeals(
        scenarios, options, option_of.reshape(shape), by_asset[spot_move_of.reshape(shape)]
    )


def _moved(model: Model, asset: int, moves: Sequence[Move]) -> list[Model]:
    """One asset's model after each move."""
    reaching = [place for place, move in enumerate(moves) if move.asset in (None, asset)]
    of_model = [Move(), *(moves[place]._replace(spot=0.0) for place in reaching)]
    table, rows = moved_models([model], np.zeros(1, np.int64), of_model)
    models = [model] * len(moves)
    for place, row in zip(reaching, rows[1:, 0].tolist(), strict=True):
        models[place] = moves[place].model or table[row]
    return models


def _reached(group: Group, moves: Sequence[Move], moved_asset: Integers) -> Flags:
    """For each move and deal. A correlation reaches only a deal on several assets."""
    is_on = np.zeros((len(group.assets) + 1, len(group.payers)), bool)
    for row, payer in enumerate(group.payers):
        is_on[[*payer.deal.assets, _EVERY_ASSET], row] = True
    is_reached: Flags = is_on[moved_asset]
    is_reached[[bool(move.correlation) for move in moves]] &= is_on[:-1].sum(axis=0) > 1
    return is_reached
