"""Fills the arrays of `simulate`: what the back end gives, and what is worked out from that."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from gpu_rbergomi.backends.blas import one_blas_thread
from gpu_rbergomi.backends.dated import DatedPaths, DatedSimulation
from gpu_rbergomi.backends.forecasts import Forecasted, Forecasts
from gpu_rbergomi.backends.workload import Poll
from gpu_rbergomi.common.arrays import Array, Floats, aligned_empty, slices
from gpu_rbergomi.engine.hardware import Machine
from gpu_rbergomi.models.volterra import Model, leverage_of
from gpu_rbergomi.schemes.dated import Variance
from gpu_rbergomi.schemes.forecast import remaining_variance

ARRAYS = {name: name for name in ("volterra", "variance", "price")} | {
    "dw1": "first",
    "dw2": "second",
}
"""Each array's name in `Paths`, and in `DatedPaths`."""
EXPECTED = "expected_variance"


class Track(NamedTuple):
    """One row of the simulation: a model, or an asset of a basket."""

    model: Model
    variance: Variance | None
    starts: dict[str, float]
    """What is at time 0, for the arrays that have a column for it."""
    forecasts: Forecasts | None
    forwards: Floats | None = None
    """At each time, if it has a leverage."""

    @classmethod
    def of(
        cls,
        model: Any,
        variance: Variance,
        time: Floats,
        spot: float,
        simulation: DatedSimulation,
        with_forecasts: bool,
    ) -> "Track":
        starts = {"volterra": 0.0, "variance": variance.forward[0], "price": spot}
        if not with_forecasts:
            return cls(model, variance, starts, None)
        starts[EXPECTED] = float(model.curve.variance_swap(time[-1]) * time[-1])
        has_later_dates = len(time) > 2
        forecasts = remaining_variance(model, time, simulation) if has_later_dates else None
        return cls(model, variance, starts, forecasts)


@dataclass(frozen=True)
class PathMaker:
    simulation: DatedSimulation
    tracks: Sequence[Track]
    time: Floats
    kept: Collection[str]
    legs: int
    machine: Machine

    @one_blas_thread
    def arrays(self, samples: range, assets_last: bool) -> dict[str, Array]:
        """Of shape (tracks, paths, times), or else with the tracks last."""
        with self.machine.backend.at_home():
            filled = self._filled(samples, assets_last)
        if assets_last:
            return {
                n: a.transpose(1, 2, 3, 0).reshape(-1, a.shape[3], len(a))
                for n, a in filled.items()
            }
        return {
            name: filled[name].reshape(len(self.tracks), -1, filled[name].shape[3])
            for name in self.kept
        }

    def _filled(self, samples: range, assets_last: bool) -> dict[str, Array]:
        """Each has the axes (tracks, samples, legs, times)."""
        simulation, backend, dates = self.simulation, self.machine.backend, self.simulation.dates
        is_held = EXPECTED in self.kept and not simulation.by_cells  # over a step, as V is
        names = {*self.kept, "variance"} if is_held else set(self.kept)
        # With a `VolMap` the back end gives no variance, so that is worked out here.
        is_derived = ["variance" in names and bool(grid.vol_map) for grid, *_ in simulation.rows]
        if "variance" in names and self.tracks[0].forwards is not None:
            names.add("price")
        if any(is_derived):
            names.add("volterra")
        starts = self.tracks[0].starts
        arrays = {}
        for name in names:
            shape = (
                len(self.tracks),
                len(samples),
                self.legs,
                dates + 1 if name in starts else dates,
            )
            memory = aligned_empty(
                (*shape[1:], shape[0]) if assets_last else shape, simulation.dtype, backend.xp
            )
            arrays[name] = memory.transpose(3, 0, 1, 2) if assets_last else memory
        views = {n: array.transpose(0, 2, 3, 1)[:, None, :, -dates:] for n, array in arrays.items()}
        out = DatedPaths(**{ARRAYS[name]: views[name] for name in names - {EXPECTED}})
        out = out._replace(variance=None) if all(is_derived) else out
        at_start = {
            name: backend.xp.asarray(
                [[[track.starts[name]]] for track in self.tracks], simulation.dtype
            )
            for name in names & starts.keys()
        }

        def fill(tile: slice) -> None:
            if names != {EXPECTED}:
                backend.dated_paths(simulation, samples[tile], out.of_samples(tile), lambda: None)
            for name, values in at_start.items():
                arrays[name][:, tile, :, 0] = values

        width = len(self.tracks) * simulation.grids[0].steps
        backend.in_tiles(fill, len(samples), width, self.machine.threads)
        for row, track in enumerate(self.tracks):
            of_track = {name: array[row] for name, array in arrays.items()}
            if is_derived[row]:
                self._derive(track, of_track["variance"][..., 1:], of_track["volterra"][..., 1:])
            if track.forwards is not None and "variance" in of_track:
                self._apply_leverage(track, of_track["variance"], of_track["price"])
            if EXPECTED in of_track:
                of_track[EXPECTED][..., -1] = 0
            if track.forecasts:
                between = of_track[EXPECTED][..., 1:-1]
                self._forecast(track.forecasts, samples, between)
                if is_held:
                    self._add_held(of_track["variance"][..., 1:-1], between)
        return arrays

    def _forecast(self, task: Forecasts, samples: range, out: Array) -> None:
        forecast(self.machine, task, samples, Forecasted(variance=out.transpose(1, 2, 0)))

    def _add_held(self, variance: Array, out: Array) -> None:
        """Adds the step that has just begun, over which the hybrid scheme holds V."""

        def fill(tile: slice, _: Poll) -> None:
            out[tile] += variance[tile] * float(self.time[1])

        self._in_tiles(fill, len(out), 8 * len(self.time))

    def _in_tiles(self, fill: Callable[[slice, Poll], None], rows: int, width: int) -> None:
        """For array code, which has less room than the back end's own."""
        self.machine.for_each(fill, slices(rows, self.machine.backend.tile_size // width))

    def _apply_leverage(self, track: Track, variance: Array, price: Array) -> None:
        leverage = leverage_of(track.model)
        xp = self.machine.backend.xp
        assert leverage
        assert track.forwards is not None
        nodes = leverage.log_moneyness
        spots, rows = xp.asarray(nodes), xp.asarray(leverage(self.time[:, None], nodes))
        for column, forward in enumerate(track.forwards.tolist()):
            x = xp.log(xp.maximum(price[..., column], 1e-37) / forward).astype(np.float64)
            variance[..., column] *= xp.interp(x, spots, rows[column]) ** 2

    def _derive(self, track: Track, variance: Array, volterra: Array) -> None:
        assert track.variance
        backend = self.machine.backend
        forward, total = (each[1:] for each in track.variance)
        xp, square = backend.xp, track.model.volatility.expected_square
        levels = xp.asarray(forward.astype(volterra.dtype))

        def fill(tile: slice, _: Poll) -> None:
            xp.multiply(square(volterra[tile], total, total, xp), levels, out=variance[tile])

        self._in_tiles(fill, len(variance), 8 * len(levels))


def forecast(machine: Machine, task: Forecasts, samples: range, out: Forecasted) -> None:
    def fill(tile: slice) -> None:
        machine.backend.forecasts(task, samples[tile], out.of_samples(tile), lambda: None)

    machine.backend.in_tiles(fill, len(samples), task.noise.steps[0], machine.threads)
