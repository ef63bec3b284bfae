"""The notation in which methods write their updates.

A phase runs once a step for each group, on names instead of tensors, and leaves a list of
operations. So an error in a phase changes nothing, and a method need not know of devices,
precisions, shards or ``torch.compile``.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from torch import Tensor


class Operation(NamedTuple):
    """One in-place change of ``target``. Only ``scalars`` differ from one iteration to the next."""

    kind: str
    target: str
    source: str
    scalars: tuple[float, ...]
    setting: Any = None


class Vector:
    """One tensor per parameter, taken together. Every method works in place and returns self."""

    def __init__(self, program: list[Operation], name: str, sign: float = 1.0) -> None:
        self._program, self.name, self.sign = program, name, sign

    def add_(self, other: "Vector", scale: float = 1.0) -> "Vector":
        """self += scale · other"""
        return self._record("add", other, scale * other.sign) if scale else self

    def lerp_(self, other: "Vector", weight: float) -> "Vector":
        """self += weight · (other − self)"""
        if other.sign != 1:
            return self.mul_(1 - weight).add_(other, weight)
        return self._record("lerp", other, weight) if weight else self

    def copy_(self, other: "Vector", scale: float = 1.0) -> "Vector":
        """self = scale · other"""
        if scale * other.sign == 1:
            return self._record("copy", other)
        return self._record("scaled_copy", other, scale * other.sign)

    def difference_(self, first: "Vector", second: "Vector") -> "Vector":
        """self = first − second, where neither is self"""
        if first.sign != 1 or second.sign != 1:
            return self.copy_(first).add_(second, -1)
        return self._record("difference", first, setting=second.name)

    def mul_(self, factor: float) -> "Vector":
        """self *= factor"""
        return self._record("mul", self, factor) if factor != 1 else self

    def zero_(self) -> "Vector":
        """self = 0"""
        return self._record("zero", self)

    def project_(
        self, constraint: Callable[[Tensor, float], Tensor] | None, step_size: float
    ) -> "Vector":
        """self = constraint(self, step_size), on each whole parameter. None does nothing."""
        return self._record("project", self, step_size, setting=constraint) if constraint else self

    def adam_(
        self, gradient: "Vector", keep: float, group: dict[str, Any], scale: float = 1.0
    ) -> "Vector":
        """self = keep · self − scale · lr · Adam's direction, after ``gradient`` joined it"""
        lr = scale * float(group["lr"])
        if lr < 1e-30:  # the fused kernel applies `keep` as a multiple of lr
            self.mul_(keep)
            keep = 1.0
        beta1, beta2 = map(float, group["betas"])
        scalars = (keep, lr, 1 - beta1, 1 - beta2, float(group["eps"]))
        setting = (gradient.sign < 0, bool(group["amsgrad"]), group["fused"] is not False)
        return self._record("adam", gradient, *scalars, setting=setting)

    def _record(
        self, kind: str, source: "Vector", *scalars: float, setting: Any = None
    ) -> "Vector":
        if self.name == "grad":
            raise ValueError("A step must not write to v.grad. Copy it into v.scratch first.")
        self._program.append(Operation(kind, self.name, source.name, scalars, setting))
        return self


class Vectors:
    """What a phase works on, as attributes of type `Vector`.

    ``weights`` are the parameters and ``grad`` is G at them, with ``maximize`` applied.
    ``scratch`` is a temporary that lasts for the phase. Any other name is a buffer in the state.
    """

    def __init__(self, maximize: bool) -> None:
        self.program: list[Operation] = []
        self.grad = Vector(self.program, "grad", -1.0 if maximize else 1.0)

    def __getattr__(self, name: str) -> Vector:
        vector = self.__dict__[name] = Vector(self.program, name)
        return vector
