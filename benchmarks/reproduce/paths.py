"""Figures 1 and 2: sample paths and their mirror images."""

import numpy as np

import gpu_rbergomi as rb
from benchmarks import paper
from benchmarks.reproduce.study import Study, panels
from gpu_rbergomi.common.arrays import Floats


def driving_noise(paths: rb.Paths) -> Floats:
    """The increments of ρ W¹ + √(1 − ρ²) W², read back from the price."""
    variance = paths.variance[:, :-1]
    return (np.diff(np.log(paths.price)) + variance * paths.time[1] / 2) / np.sqrt(variance)


def mirror_variance(paths: rb.Paths, eta: float) -> Floats:
    """V at the start of each step, were W¹ negated."""
    return (paths.variance * np.exp(-2 * eta * paths.volterra))[:, :-1]


def draw(study: Study) -> None:
    def sample(rho: float, hurst: float = 0.07) -> rb.Paths:
        options = {"paths": 1, "dtype": "float64", "backend": study.backend}
        return rb.simulate(paper.model(rho, hurst), 1, **options).on_host()

    study.say("## Sample paths")
    figure, (row,) = panels(1, 2, sharey=True)
    for axes, hurst in zip(row, (0.5, 0.07), strict=True):
        path = sample(0, hurst)
        axes.plot(path.time, path.volterra.T * [1, -1], linewidth=0.8)
        axes.set(title=f"α = {hurst - 0.5:.2g}", xlabel="years")
    study.show(figure, "volterra", "Figure 1: the Volterra process and its mirror image")

    figure, (row,) = panels(1, 2, sharey=True)
    for axes, rho in zip(row, paper.LOG_STRIKES, strict=True):
        path = sample(rho)
        variance = mirror_variance(path, paper.model(rho).eta)
        moves = -np.sqrt(variance) * driving_noise(path) - variance * path.time[1] / 2
        mirror = np.exp(np.append(0, np.cumsum(moves)))
        axes.plot(path.time, np.transpose([path.price[0], mirror]), linewidth=0.8)
        axes.set(title=f"ρ = {rho:g}", xlabel="years")
    study.show(figure, "prices", "Figure 2: the price and its mirror image")
    study.say("The random numbers differ from the paper's, so only the character can be compared.")
