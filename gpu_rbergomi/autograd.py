"""Implied vols that PyTorch can back-propagate through. Install PyTorch yourself."""

from collections import Counter
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError, ModelWarning, warn
from gpu_rbergomi.common.options import check_keywords
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.models.many import Models
from gpu_rbergomi.models.volterra import Model, checked_model, is_piece
from gpu_rbergomi.pricing.european.jacobian import jacobian
from gpu_rbergomi.pricing.european.plan import Plan
from gpu_rbergomi.pricing.european.price import price
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.products.status import Status

__all__ = ["implied_vol"]


def implied_vol(model: Model, maturity: ArrayLike | Plan, **arguments: Any) -> Any:
    """The implied vols as a tensor, whose gradients are those of `jacobian`.

    Args:
        model: It supplies the parameters that are not given.
        maturity: In years. Or else a `Plan`, which brings its own options and settings. In a loop
            that is sooner, and the vols are then smooth in the parameters.
        **arguments: Tensors for any of `model.parameters()` and `xi`, as for `Models`; and the
            keywords of `jacobian`. Parameters that have an axis give the result a first axis too.
            But for one model with a curve, `xi` may be a single row, with a number for each piece.

    The result has the precision and the device of the first tensor. A tensor has no status, so a
    `ModelWarning` tells of vols that are not `ok`. One that is NaN adds nothing to a gradient if
    the loss leaves it out.
    """
    torch, model = _torch(), checked_model(model)
    names = [*model.parameters(), "xi"]
    given = {name: arguments.pop(name) for name in names if name in arguments}
    check_keywords(arguments, implied_vol, jacobian, open_job, also=names)
    if isinstance(maturity, Plan) and arguments:
        raise InputError(f"{', '.join(arguments)} cannot be used with a plan: give it to prepare.")
    tensors = {name: each for name, each in given.items() if torch.is_tensor(each)}
    for name, each in (arguments := {"maturity": maturity, **arguments}).items():
        if torch.is_tensor(each) and each.requires_grad:
            raise InputError(f"{name} requires a gradient, but only a model's parameters have one.")
    columns, arguments = _on_host(given), _on_host(arguments)
    is_one = not any(np.ndim(each) for name, each in columns.items() if name != "xi")
    shape = np.shape(columns.get("xi", 0))
    if is_row := is_one and not isinstance(model.xi, float) and shape == model.curve.values.shape:
        columns["xi"] = [columns["xi"]]
    models = Models(model, **columns)
    chosen = models[0] if is_one and (is_row or not shape) else models

    wanted = {n: t for n, t in tensors.items() if t.requires_grad and torch.is_grad_enabled()}
    found: Any
    if isinstance(maturity, Plan):
        found = (maturity.jacobian if wanted else maturity.price)(chosen)
    else:
        found = (jacobian if wanted else price)(chosen, **arguments)
    for status, count in Counter(found.status[found.status != Status.OK.value].tolist()).items():
        warn(f"{status} in {counted(count, 'vol')}: {Status(status).advice}.", ModelWarning)
    like = next((t for t in tensors.values() if t.is_floating_point()), torch.zeros(()).double())
    vols = torch.as_tensor(found.implied_vol).to(like)
    if not wanted:
        return vols
    slopes = found.jacobian.reshape(len(models), -1, len(found.parameters))
    slopes = dict(zip(found.parameters, np.moveaxis(slopes, -1, 0)[..., None], strict=True))
    slopes["xi"] = np.concatenate([slopes[n] for n in slopes if is_piece(n)], -1)
    if (shares := [name for name in given if name.startswith("share_")])[1:]:
        slopes |= _at_once(shares, slopes, models)
    return _function().apply(vols, [slopes[name] for name in wanted], *wanted.values())


def _on_host(values: dict[str, Any]) -> dict[str, Any]:
    is_tensor = _torch().is_tensor
    return {n: v.detach().cpu().double().numpy() if is_tensor(v) else v for n, v in values.items()}


def _at_once(names: list[str], slopes: dict[str, Floats], models: Models) -> dict[str, Floats]:
    """In the slope by one share all the others make way. Here those that are given do not."""
    every = models.columns()
    shares = {name: every[name][:, None, None] for name in names}
    alone = {name: slopes[name] * (1 - shares[name]) for name in names}
    rest, moved = 1 - sum(shares.values()), sum(shares[name] * alone[name] for name in names)
    made_way = moved / np.where(rest > 1e-9, rest, np.inf)
    return {name: alone[name] + made_way for name in names}


def _torch() -> Any:
    try:
        import torch
    except ImportError as error:
        raise ImportError("gpu_rbergomi.autograd needs PyTorch: pip install torch.") from error
    return torch


@cache
def _function() -> Any:
    torch = _torch()

    class KnownSlopes(torch.autograd.Function):  # type: ignore[misc, name-defined]
        """Each of the slopes has the shape (models, vols, numbers of one model's input)."""

        @staticmethod
        def forward(context: Any, vols: Any, slopes: list[Floats], *inputs: Any) -> Any:
            context.slopes = slopes
            context.save_for_backward(*inputs)
            return vols.clone()

        @staticmethod
        def backward(context: Any, by_vol: Any) -> tuple[Any, ...]:
            if torch.is_grad_enabled():
                raise InputError("implied_vol has no second derivatives, so no create_graph=True.")
            found = []
            for slopes, own in zip(context.slopes, context.saved_tensors, strict=True):
                weights = by_vol.cpu().double().numpy().reshape(len(slopes), -1, 1)
                by_model = np.where(weights == 0, 0, weights * slopes).sum(axis=1)
                total = by_model.reshape(own.shape) if own.ndim else by_model.sum()
                found.append(torch.as_tensor(total).to(own))
            return None, None, *found

    return KnownSlopes
