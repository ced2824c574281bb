"""Implied vols that PyTorch can differentiate, in any mode. Install PyTorch yourself."""

from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import InputError
from gpu_rbergomi.models.volterra import Model
from gpu_rbergomi.pricing.european.plan import Plan
from gpu_rbergomi.pricing.european.vol_function import VolFunction, parameter_names

__all__ = ["implied_vol"]


def implied_vol(model: Model, maturity: ArrayLike | Plan, **arguments: Any) -> Any:
    """The implied vols as a tensor, whose gradients are those of `jacobian`.

    Args:
        model: It supplies the parameters that are not given.
        maturity: In years. Or else a `Plan`, which brings its own options and settings. In a loop
            that is sooner, and the vols are then smooth in the parameters.
        **arguments: Tensors for any of `model.parameters()`, as for `Models`; and the keywords of
            `jacobian`. Parameters that have an axis give the result a first axis too. `xi_segments`
            has a number for each segment of the model's curve in its last axis, and `xi_flat` one
            for each model. `xi` stands for either, by its shape.

    The result has the precision and the device of the first tensor. A tensor has no status, so a
    `ModelWarning` tells of vols that are not `ok`. One that is NaN adds nothing to a gradient if
    the loss leaves it out.
    """
    try:
        import torch
    except ImportError as error:
        raise ImportError("gpu_rbergomi.autograd needs PyTorch: pip install torch.") from error
    return torch.compiler.disable(_implied_vol)(model, maturity, arguments)


def _implied_vol(model: Model, maturity: ArrayLike | Plan, arguments: dict[str, Any]) -> Any:
    import torch

    vols, constant = _functions()
    names = parameter_names(model, implied_vol, arguments)
    given = {n: _as_one(n, each) for n, each in {"maturity": maturity, **arguments}.items()}
    tensors = {n: given.pop(n) for n in names if torch.is_tensor(given.get(n))}
    for name, argument in given.items():
        if torch.is_tensor(argument):
            if argument.requires_grad:
                raise _no_gradient(name)
            constant.apply(argument, name, given.__setitem__)
    shapes = {name: tuple(tensor.shape) for name, tensor in tensors.items()}
    function = VolFunction(model, given.pop("maturity"), shapes, given)
    if not tensors:
        return torch.as_tensor(function.vols([]))
    wants_slopes = torch.is_grad_enabled() and any(
        tensor.requires_grad for tensor in tensors.values()
    )
    return vols.apply(function, wants_slopes, *tensors.values())


def _as_one(name: str, given: Any) -> Any:
    """A list that has tensors in it becomes one, and keeps their gradients."""
    import torch

    if torch.masked.is_masked_tensor(given):
        raise InputError(f"{name} is a MaskedTensor. Fill in what is masked, or leave it out.")
    if not isinstance(given, list | tuple):
        return given
    parts = [_as_one(name, each) for each in given]
    tensors = [each for each in parts if torch.is_tensor(each)]
    if not tensors:
        return given
    like = _like(tensors)
    parts = [torch.as_tensor(each, dtype=like.dtype, device=like.device) for each in parts]
    if len({each.shape for each in parts}) > 1:
        raise InputError(f"{name} lists tensors of different shapes.")
    return torch.stack(parts)


def _like(tensors: Any) -> Any:
    import torch

    return next((t for t in tensors if t.is_floating_point()), torch.zeros(()).double())


def _on_host(*tensors: Any) -> list[Floats]:
    return [tensor.detach().cpu().double().numpy() for tensor in tensors]


def _no_gradient(name: str) -> InputError:
    return InputError(f"{name} requires a gradient, but only a model's parameters have one.")


@cache
def _functions() -> tuple[Any, Any]:
    """Under `torch.func`, only the `forward` of such a class can see a tensor's numbers."""
    import torch

    def batched(size: int, axes: tuple[int | None, ...], inputs: tuple[Any, ...]) -> list[Any]:
        return [
            each.expand(size, *each.shape) if axis is None else each.movedim(axis, 0)
            for each, axis in zip(inputs, axes, strict=True)
        ]

    class Constant(torch.autograd.Function):  # type: ignore[misc]
        """Hands over the numbers of a tensor that is no parameter."""

        @staticmethod
        def forward(tensor: Any, name: str, keep: Any) -> Any:
            keep(name, *_on_host(tensor))
            return tensor.clone()

        @staticmethod
        def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
            context.argument = inputs[1]

        @staticmethod
        def jvp(context: Any, *_: Any) -> None:
            raise _no_gradient(context.argument)

        @staticmethod
        def vmap(info: Any, axes: Any, tensor: Any, name: str, keep: Any) -> None:
            raise InputError(f"vmap goes over {name}, but can only go over a model's parameters.")

    class Slopes(torch.autograd.Function):  # type: ignore[misc]
        @staticmethod
        def forward(function: VolFunction, *inputs: Any) -> tuple[Any, ...]:
            slopes = function.slopes(_on_host(*inputs))
            return tuple(torch.tensor(each).to(_like(inputs)) for each in slopes)

        @staticmethod
        def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
            pass

        @staticmethod
        def backward(context: Any, *_: Any) -> None:
            raise InputError("implied_vol has no second derivatives.")

        jvp = backward

        @staticmethod
        def vmap(info: Any, axes: Any, function: VolFunction, *inputs: Any) -> tuple[Any, Any]:
            slopes = Slopes.apply(function, *batched(info.batch_size, axes[1:], inputs))
            return slopes, (0,) * len(slopes)

    class Vols(torch.autograd.Function):  # type: ignore[misc]
        @staticmethod
        def forward(function: VolFunction, wants_slopes: bool, *inputs: Any) -> Any:
            return torch.tensor(function.vols(_on_host(*inputs), wants_slopes)).to(_like(inputs))

        @staticmethod
        def setup_context(context: Any, inputs: tuple[Any, ...], output: Any) -> None:
            context.function = inputs[0]
            context.shape = output.shape
            context.save_for_backward(*inputs[2:])
            context.save_for_forward(*inputs[2:])

        @staticmethod
        def backward(context: Any, by_vol: Any) -> tuple[Any, ...]:
            gradients = []
            inputs = context.saved_tensors
            for slopes, tensor in zip(Slopes.apply(context.function, *inputs), inputs, strict=True):
                weights = by_vol.reshape(*slopes.shape[:-1], 1)
                is_left_out = slopes.isnan() & (weights == 0)
                by_model = (weights * torch.where(is_left_out, 0, slopes)).sum(dim=-2)
                is_shared = by_model.numel() != tensor.numel()
                total = by_model.sum(dim=-2) if is_shared else by_model
                gradients.append(total.reshape(tensor.shape).to(tensor))
            return None, None, *gradients

        @staticmethod
        def jvp(context: Any, _: None, __: None, *tangents: Any) -> Any:
            every = Slopes.apply(context.function, *context.saved_tensors)
            total = 0
            for slopes, tangent in zip(every, tangents, strict=True):
                if tangent is not None and slopes.numel():
                    moves = tangent.to(slopes).reshape(*slopes.shape[:-3], -1, 1, slopes.shape[-1])
                    total = total + (slopes * moves).sum(dim=-1)
            return (total + every[0].new_zeros(every[0].shape[:-1])).reshape(context.shape)

        @staticmethod
        def vmap(
            info: Any, axes: Any, function: VolFunction, wants_slopes: bool, *inputs: Any
        ) -> tuple[Any, int]:
            every = batched(info.batch_size, axes[2:], inputs)
            return Vols.apply(function, wants_slopes, *every), 0

    return Vols, Constant
