"""Implied vols as a function of arrays of parameters, with their slopes. The bridges to PyTorch and
to JAX are thin layers over this."""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from math import prod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from gpu_rbergomi.common.arrays import Floats
from gpu_rbergomi.common.errors import AssumptionWarning, InputError, ModelWarning, warn
from gpu_rbergomi.common.options import check_keywords
from gpu_rbergomi.common.rules import as_floats, check_aligned
from gpu_rbergomi.common.wording import counted
from gpu_rbergomi.models.many import Models
from gpu_rbergomi.models.volterra import Model, checked_model, is_segment
from gpu_rbergomi.pricing.european.jacobian import JacobianResult, jacobian
from gpu_rbergomi.pricing.european.plan import Plan
from gpu_rbergomi.pricing.european.price import PriceResult, price
from gpu_rbergomi.pricing.job import open_job
from gpu_rbergomi.products.european import Contracts
from gpu_rbergomi.products.status import Status

Shape = tuple[int, ...]

_XI = "xi", "xi_flat", "xi_segments"
_TERMS = "strike", "log_strike", "kind", "forward", "discount"


def parameter_names(model: Model, called: Callable[..., Any], keywords: Iterable[str]) -> list[str]:
    """It also checks the keywords that a bridge was called with."""
    names = [*checked_model(model).parameters(), *_XI]
    check_keywords(keywords, called, jacobian, open_job, also=names)
    return names


class VolFunction:
    """Its inputs are the parameters that have `shapes`, in that order. A call may put the same
    further axes in front of them all, and those are then in front of the results."""

    def __init__(
        self,
        model: Model,
        maturity: ArrayLike | Plan,
        shapes: Mapping[str, Shape],
        others: Mapping[str, Any],
    ) -> None:
        """`others` has the parameters that are constant, and the keywords of `jacobian`."""
        self._model = checked_model(model)
        self._maturity = maturity
        names = [*self._model.parameters(), *_XI]
        self._options = {name: each for name, each in others.items() if name not in names}
        check_aligned(**{name: others[name] for name in names if name in others})
        self._constants = {n: as_floats(n, others[n]) for n in names if n in others}
        self._inputs = list(shapes)
        self._shapes = {
            **shapes,
            **{name: constant.shape for name, constant in self._constants.items()},
        }
        spellings = [name for name in _XI if name in self._shapes]
        if len(spellings) > 1:
            raise InputError(f"{' and '.join(spellings)} were given, but only one may be.")
        self._segments = {name: self._segments_of(name) for name in self._shapes}
        self._models = self._axis_of_models()
        self.shape = (*self._models, *self._options_shape())
        """Of the vols."""
        self._last: tuple[list[bytes], PriceResult] | None = None

    def vols(self, inputs: Sequence[Floats], wants_slopes: bool = False) -> Floats:
        """`wants_slopes` spares `slopes` a second run."""
        results = self._run(inputs, wants_slopes)
        return results.implied_vol.reshape((*self._batch(inputs), *self.shape))

    def slope_shapes(self) -> list[Shape]:
        """For each input: the models, each one's vols, and each one's numbers in that input."""
        sizes = prod(self._models), prod(self.shape[len(self._models) :])
        return [(*sizes, prod(self._segments[name])) for name in self._inputs]

    def slopes(self, inputs: Sequence[Floats]) -> list[Floats]:
        results = self._run(inputs, True)
        batch = self._batch(inputs)
        shapes = [(*batch, *shape) for shape in self.slope_shapes()]
        if not results.implied_vol.size:
            return [np.zeros(shape) for shape in shapes]
        assert isinstance(results, JacobianResult)
        table = results.jacobian.reshape(prod(batch + self._models), -1, len(results.parameters))
        slopes = dict(zip(results.parameters, np.moveaxis(table, -1, 0)[..., None], strict=True))
        slopes |= dict.fromkeys(
            _XI, np.concatenate([slopes[n] for n in slopes if is_segment(n)], -1)
        )
        shares = [name for name in self._shapes if name.startswith("share_")]
        if len(shares) > 1:
            slopes |= _at_once(shares, slopes, self._as_models(inputs))
        return [slopes[n].reshape(shape) for n, shape in zip(self._inputs, shapes, strict=True)]

    def _segments_of(self, name: str) -> Shape:
        """The last of its axes if that is for the segments of a curve, and else none."""
        shape = self._shapes[name]
        segments = self._model.curve.values.shape
        if name == "xi_segments" and (len(shape) > 2 or shape[-1:] != segments):
            raise InputError(
                f"xi_segments has the shape {shape}, but must have a number for each of the "
                f"{counted(segments[0], 'segment')} of the model's curve, or such a row "
                "for each model."
            )
        if name == "xi_segments" or (name == "xi" and len(shape) > 1):
            return shape[-1:]
        is_alone = not any(shape for other, shape in self._shapes.items() if other != name)
        if name != "xi" or shape != segments or not is_alone or isinstance(self._model.xi, float):
            return ()
        warn(
            f"xi has {counted(segments[0], 'number')}, and is taken for the segments of "
            "one curve. To say so, name it xi_segments. For a flat curve in each of that many "
            "models, name it xi_flat.",
            AssumptionWarning,
        )
        return segments

    def _axis_of_models(self) -> Shape:
        axes: dict[str, Shape] = {}
        for name, shape in self._shapes.items():
            leading = shape[: len(shape) - len(self._segments[name])]
            if len(leading) > 1:
                raise InputError(
                    f"{name} has the shape {shape}, but must have one number for each model."
                )
            axes |= {name: leading} if leading else {}
        if len(set(axes.values())) > 1:
            lengths = ", ".join(f"{name} has {its_axes[0]:,}" for name, its_axes in axes.items())
            raise InputError(f"There must be as many of each parameter, but {lengths}.")
        return max(axes.values(), default=())

    def _options_shape(self) -> Shape:
        if not isinstance(self._maturity, Plan):
            terms = {name: self._options[name] for name in _TERMS if name in self._options}
            return Contracts.build(self._maturity, **terms).shape
        if self._options:
            raise InputError(
                f"{', '.join(self._options)} cannot be used with a plan: give it to prepare."
            )
        return self._maturity.shape

    def _batch(self, inputs: Sequence[Floats]) -> Shape:
        if not inputs:
            return ()
        return inputs[0].shape[: inputs[0].ndim - len(self._shapes[self._inputs[0]])]

    def _as_models(self, inputs: Sequence[Floats]) -> Models:
        batch = self._batch(inputs)
        columns = {}
        for name, given in (dict(zip(self._inputs, inputs, strict=True)) | self._constants).items():
            segments = self._segments[name]
            if self._models and len(self._shapes[name]) == len(segments):
                given = np.expand_dims(given, -1 - len(segments))
            every = np.broadcast_to(given, (*batch, *self._models, *segments))
            columns["xi" if name in _XI else name] = every.reshape(-1, *segments)
        return Models(self._model, **columns)

    def _run(self, inputs: Sequence[Floats], wants_slopes: bool) -> PriceResult:
        key = [each.tobytes() for each in inputs]
        last = self._last
        if last and last[0] == key and (isinstance(last[1], JacobianResult) or not wants_slopes):
            return last[1]
        models = self._as_models(inputs)
        options = self._maturity
        chosen = models if self._models or self._batch(inputs) else models[0]
        if isinstance(options, Plan):
            result = (options.jacobian if wants_slopes else options.price)(chosen)
        else:
            result = (jacobian if wants_slopes else price)(chosen, options, **self._options)
        for status, count in Counter(
            result.status[result.status != Status.OK.value].tolist()
        ).items():
            warn(f"{status} in {counted(count, 'vol')}: {Status(status).advice}.", ModelWarning)
        self._last = key, result
        return result


def _at_once(names: list[str], slopes: dict[str, Floats], models: Models) -> dict[str, Floats]:
    """In the slope by one share all the others make way. Here those that are given do not."""
    every = models.columns()
    shares = {name: every[name][:, None, None] for name in names}
    alone = {name: slopes[name] * (1 - shares[name]) for name in names}
    rest = 1 - sum(shares.values())
    moved = sum(shares[name] * alone[name] for name in names)
    made_way = moved / np.where(rest > 1e-9, rest, np.inf)
    return {name: alone[name] + made_way for name in names}
