"""The host's side of tables.cu: the scenarios' numbers, and how threads share them out."""

from typing import NamedTuple

import cupy
import numpy as np

from gpu_rbergomi.backends.compiled import CellCoefficients, CellScenarios, CellScheme
from gpu_rbergomi.backends.cuda.launch import kernels, struct, upload
from gpu_rbergomi.backends.cuda.source import (
    ONE_PROCESS,
    REAL,
    SAME_DECAYS,
    TEAMS,
    UNEVEN,
    instance,
)
from gpu_rbergomi.backends.simulation import Simulation
from gpu_rbergomi.common.arrays import Array, Integers, spans

_WARP = 32  # threads, which share a scenario


def discretise(scheme: CellScheme, scenarios: CellScenarios) -> CellCoefficients:
    (kernel,) = kernels("tables.cu", instance("discretise", REAL[scheme.dtype]))
    count = len(scenarios.rows)
    steps = scheme.noise.steps
    dtypes = ["float64"] * 4 + [scheme.dtype] * 3
    out = CellCoefficients._make(map(cupy.empty, CellCoefficients.shapes(scheme, count), dtypes))
    sent_steps, weights, subgrid, *rest = upload(
        np.array(steps, np.int64), scheme.weights, scheme.subgrid, scheme.recipes, *scenarios
    )
    sizes = count, len(steps), sum(steps), len(scheme.decays), len(scheme.recipes)
    series = weights, *scheme.weights.shape, subgrid, *scheme.subgrid.shape
    kernel(count * _WARP, struct(*sizes, sent_steps, *series, *rest, *out))
    return out


class Teams(NamedTuple):
    """A team is the scenarios that one thread of the path kernel simulates."""

    fields: tuple[object, ...]
    """The first of the structure Teams."""
    rows: int
    """Of the launch: one for each team."""
    variant: tuple[int, ...]
    """The factors, the size of a team, and what it shares."""


def numbers_of(simulation: Simulation) -> list[Array]:
    """As the structure Packing has them."""
    if vol_map := simulation.vol_map:
        return [*simulation.recursion, vol_map.constants, simulation.levels, vol_map.variances]
    return [*simulation.recursion, simulation.scales, simulation.levels, simulation.drifts]


def pack_teams(simulation: Simulation, edges: Integers, numbers: list[Array]) -> Teams:
    """For the processes between these edges. The numbers may be on the device already."""
    dtype = simulation.dtype
    vol_map = simulation.vol_map
    _, loadings, decays = simulation.recursion
    sharing, scenarios = _form_teams(simulation, edges)
    teams, team = scenarios.shape
    _, rows, factors = loadings.shape
    processes = team if sharing == SAME_DECAYS else 1
    all_steps = len(simulation.step_rows)
    # An even count, so that fewer variants of the path kernel are compiled.
    padded = max(factors + factors % 2, 2) if simulation.weights is None else 0
    scale_shape = vol_map.constants.shape[1:] if vol_map else (len(simulation.noise.steps), 1)
    step_rows = np.int32(simulation.step_rows * teams) if sharing == UNEVEN else None
    sent_rows, sent_scenarios, *sent = upload(step_rows, scenarios.astype(np.int32), *numbers)

    pairs = (all_steps + 1) // 2
    lengths = rows * processes * (padded + 2) * 2, team * scale_shape[0] * scale_shape[1]
    tables = [cupy.empty(teams * length, dtype) for length in (*lengths, pairs * team * 2)]
    tables.append(None if numbers[-1] is None else cupy.empty_like(tables[-1]))
    sizes = teams, team, processes, rows, factors, padded, rows * factors if len(decays) > 1 else 0
    packing = struct(*sizes, *scale_shape, all_steps, bool(vol_map), sent_scenarios, *sent, *tables)
    (kernel,) = kernels("tables.cu", instance("pack_teams", REAL[dtype]))
    kernel(max(table.size for table in tables[:3]), packing)
    return Teams((*tables, sent_rows, pairs, sent_scenarios), teams, (padded, team, sharing))


def _form_teams(simulation: Simulation, edges: Integers) -> tuple[int, Integers]:
    """What they share, and a row of scenarios for each team, with -1 in an empty place."""
    sizes = np.diff(edges)
    sharing = UNEVEN if simulation.is_uneven else ONE_PROCESS
    size = TEAMS[simulation.integral_count] if sizes.sum() > 1 and not simulation.vol_map else 1
    counts = -(-sizes // size)
    # A loading of its own costs a scenario far less than its own normals would.
    leaves_many_places_empty = size * counts.sum() > 1.3 * sizes.sum() + size
    if size > 1 and len(simulation.recursion.decays) == 1 and leaves_many_places_empty:
        sharing = SAME_DECAYS
        edges = edges[[0, -1]]
        counts = -(-sizes.sum(keepdims=True) // size)
    elif sizes.max() == 1:
        size = 1
    firsts = edges[:-1].repeat(counts) + size * spans(0 * counts, counts)
    scenarios = firsts[:, None] + np.arange(size)
    return sharing, np.where(scenarios < edges[1:].repeat(counts)[:, None], scenarios, -1)
