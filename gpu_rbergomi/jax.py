"""Implied vols that JAX can differentiate, compile and map. Install JAX yourself."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.plan import Plan
from gpu_rbergomi.pricing.european.vol_function import VolFunction, parameter_names

__all__ = ["implied_vol"]


def implied_vol(model: Model, maturity: ArrayLike | Plan, **arguments: Any) -> Any:
    """As `gpu_rbergomi.autograd.implied_vol`, for JAX's arrays. It works under `jit`, `grad`,
    `jacfwd`, `jacrev` and `vmap`. A vol that is NaN has slopes of 0."""
    try:
        import jax
        import jax.numpy as jnp
    except ImportError as error:
        raise ImportError("gpu_rbergomi.jax needs JAX: pip install jax.") from error

    def holds(given: Any, kind: type) -> bool:
        return any(isinstance(leaf, kind) for leaf in jax.tree.leaves(given))

    names = parameter_names(model, implied_vol, arguments)
    names = [name for name in names if holds(arguments.get(name), jax.Array)]
    inputs = [jnp.asarray(arguments.pop(name)) for name in names]
    for name, argument in {"maturity": maturity, **arguments}.items():
        if holds(argument, jax.core.Tracer):
            raise InputError(
                f"JAX traces {name}, but may trace only a model's parameters. Give it as a NumPy "
                "array, or give a plan."
            )
    shapes = {name: each.shape for name, each in zip(names, inputs, strict=True)}
    function = VolFunction(model, maturity, shapes, arguments)
    if not inputs:
        return jnp.asarray(function.vols([]))
    dtype = jnp.result_type(float, *inputs)

    def call(on_host: Any, result_shapes: list[tuple[int, ...]], values: Any) -> Any:
        def in_numpy(*arrays: Any) -> list[Any]:
            return [each.astype(dtype) for each in on_host([np.asarray(a, float) for a in arrays])]

        results = [jax.ShapeDtypeStruct(shape, dtype) for shape in result_shapes]
        return jax.pure_callback(in_numpy, results, *values, vmap_method="broadcast_all")

    def vols_and_slopes(arrays: Any) -> list[Any]:
        results = function.vols(arrays, wants_slopes=True)
        slopes = function.slopes(arrays)
        has_none = np.isnan(results).reshape(*slopes[0].shape[:-1], 1)
        return [results, *(np.where(has_none, 0, slope) for slope in slopes)]

    def vols(*values: Any) -> Any:
        return call(lambda arrays: [function.vols(arrays)], [function.shape], values)[0]

    def with_tangents(values: Any, tangents: Any) -> tuple[Any, Any]:
        vols, *slopes = call(vols_and_slopes, [function.shape, *function.slope_shapes()], values)
        pairs = zip(slopes, tangents, strict=True)
        moves = (slope * by.reshape(-1, 1, slope.shape[-1]) for slope, by in pairs)
        return vols, jnp.reshape(sum(move.sum(axis=-1) for move in moves), vols.shape)

    differentiable = jax.custom_jvp(vols)
    differentiable.defjvp(with_tangents)
    return differentiable(*(each.astype(dtype) for each in inputs))
