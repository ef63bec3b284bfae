"""The notation in which methods write their updates.

A phase runs once a step for each group, on names instead of tensors, and leaves a list of
operations. So an error in a phase changes nothing, and a method need not know of devices,
precisions, shards or ``torch.compile``.
"""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..._base.scalars import Scalar, is_number, step_size_of
from .operations import AdamMode, Operation

_SMALLEST_LR = 1e-30  # whose inverse single precision still holds


class Vector:
    """One tensor per parameter, taken together. Every method works in place and returns self.

    A coefficient is a number, or a tensor without dimensions, which is never read by the host.

    Examples:
        >>> from torch_anchor import Vectors
        >>> v = Vectors(maximize=False)
        >>> _ = v.weights.lerp_(v.anchor, 0.5).add_(v.grad, -0.1).mul_(1)
        >>> [(op.kind, op.source, op.scalars) for op in v.program]
        [('lerp', 'anchor', (0.5,)), ('add', 'grad', (-0.1,))]
    """

    def __init__(self, program: list[Operation], name: str, sign: float = 1.0) -> None:
        self._program, self.name, self.sign = program, name, sign

    def add_(self, other: "Vector", scale: Scalar = 1.0) -> "Vector":
        """self += scale · other"""
        return self if is_number(scale, 0) else self._record("add", other, other._signed(scale))

    def lerp_(self, other: "Vector", weight: Scalar) -> "Vector":
        """self += weight · (other − self)"""
        if other.sign != 1 or isinstance(weight, Tensor):
            return self.mul_(1 - weight).add_(other, weight)
        return self._record("lerp", other, weight) if weight else self

    def copy_(self, other: "Vector", scale: Scalar = 1.0) -> "Vector":
        """self = scale · other"""
        if is_number(scale := other._signed(scale), 1):
            return self._record("copy", other)
        return self._record("scaled_copy", other, scale)

    def difference_(self, first: "Vector", second: "Vector") -> "Vector":
        """self = first − second, where neither is self"""
        if first.sign != 1 or second.sign != 1:
            return self.copy_(first).add_(second, -1)
        return self._record("difference", first, others=(second.name,))

    def mul_(self, factor: Scalar) -> "Vector":
        """self *= factor"""
        return self if is_number(factor, 1) else self._record("mul", self, factor)

    def zero_(self) -> "Vector":
        """self = 0"""
        return self._record("zero", self)

    def project_(
        self, constraint: Callable[[Tensor, Any], Tensor] | None, step_size: Scalar
    ) -> "Vector":
        """self = constraint(self, step_size), on each whole parameter. None does nothing."""
        return self._record("project", self, step_size, function=constraint) if constraint else self

    def adam_(
        self, gradient: "Vector", keep: Scalar, group: dict[str, Any], scale: Scalar = 1.0
    ) -> "Vector":
        """self = keep · self − scale · lr · Adam's direction, after ``gradient`` joined it"""
        lr = scale * step_size_of(group)
        # The fused kernel applies `keep` as a multiple of lr, and takes that multiple as a number.
        if isinstance(lr, Tensor) or isinstance(keep, Tensor) or abs(lr) < _SMALLEST_LR:
            self.mul_(keep)
            keep = 1.0
        beta1, beta2 = map(float, group["betas"])
        scalars = (keep, lr, 1 - beta1, 1 - beta2, float(group["eps"]))
        mode = AdamMode(gradient.sign < 0, bool(group["amsgrad"]), group["fused"] is not False)
        return self._record("adam", gradient, *scalars, adam=mode)

    def _signed(self, scale: Scalar) -> Scalar:
        return scale if self.sign == 1 else -scale

    def _record(self, kind: Any, source: "Vector", *scalars: Scalar, **fields: Any) -> "Vector":
        if self.name == "grad":
            raise ValueError("A step must not write to v.grad. Copy it into v.scratch first.")
        self._program.append(Operation(kind, self.name, source.name, scalars, **fields))
        return self


class Vectors:
    """What a phase works on, as attributes of type `Vector`.

    ``weights`` are the parameters and ``grad`` is G at them, with ``maximize`` applied.
    ``anchor`` is the position z̄, and ``lead`` how far the weights are ahead of the pulled point.
    ``scratch`` is a temporary that lasts for the phase. Any other name is a buffer in the state.

    Examples:
        >>> from torch_anchor import Vectors
        >>> v = Vectors(maximize=True)
        >>> _ = v.lead.copy_(v.grad, -0.1)
        >>> v.program[0].scalars
        (0.1,)
    """

    def __init__(self, maximize: bool) -> None:
        self.program: list[Operation] = []
        self.grad = Vector(self.program, "grad", -1.0 if maximize else 1.0)

    def __getattr__(self, name: str) -> Vector:
        vector = self.__dict__[name] = Vector(self.program, name)
        return vector
