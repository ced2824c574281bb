"""Digests that tell whether two runs must give the same prices."""

import hashlib
from dataclasses import fields
from functools import cache
from pathlib import Path

import cpu_fallback
from gpu_rbergomi.forward_variance import ForwardVariance
from gpu_rbergomi.plan import Plan
from gpu_rbergomi.settings import Settings


@cache
def of_code() -> str:
    """Of the installed source, which tells versions apart even between releases."""
    digest = hashlib.sha256()
    for package in Path(__file__).parent, Path(cpu_fallback.__file__).parent:
        for path in sorted([*package.rglob("*.py"), *package.glob("kernels/*")]):
            digest.update(path.read_bytes().replace(b"\r\n", b"\n"))
    return digest.hexdigest()


def of_run(plan: Plan, settings: Settings) -> str:
    """Threads, devices and clusters are left out, as they change no price."""
    how = [
        getattr(settings, f.name) for f in fields(settings) if f.name not in ("backend", "threads")
    ]
    digest = hashlib.sha256(repr([of_code(), settings.backend.name, how]).encode())
    curves: dict[ForwardVariance, int] = {}
    for model, maturity in plan.scenarios:
        xi = model.xi
        level = [curves.setdefault(xi, len(curves))] if isinstance(xi, ForwardVariance) else xi
        digest.update(repr((model.hurst, model.eta, model.rho, level, maturity)).encode())
    arrays = (array for curve in curves for array in (curve.times, curve.values))
    for array in plan.option_scenario, plan.log_strike, *arrays:
        digest.update(hashlib.sha256(array.tobytes()).digest())
    return digest.hexdigest()
