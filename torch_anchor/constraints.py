"""Projections and proximal maps for a parameter group's ``"constraint"`` option.

A constraint is any callable ``constraint(tensor, step_size) -> tensor``. It returns the minimiser
of ``step_size * h(x) + |x - tensor|^2 / 2`` for a convex h and leaves its argument alone. For a
set, h is its indicator: the result is the nearest point and the step size plays no part. Each
parameter of the group is treated by itself. A step size of zero asks for the nearest point at
which h is finite.
"""

import copy
import dataclasses
import math
import numbers
import types
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

__all__ = ["L1", "Ball", "Box", "Constraint", "NonNegative", "Simplex"]

Constraint = Callable[[Tensor, float], Tensor]


class _Traceable:
    """Remembers the tensors with a gradient that its numbers came from. See `traced`."""

    _given: Mapping[str, Tensor] = types.MappingProxyType({})

    def __getstate__(self) -> dict[str, Any]:
        # A graph can be neither copied nor stored.
        return {name: value for name, value in vars(self).items() if name != "_given"}

    def _take(self, name: str) -> None:
        """Make an argument a float, or a tensor of its own."""
        if (given := with_graph(getattr(self, name))) is not None:
            self._given = {**self._given, name: given}
        setattr(self, name, _numbers(type(self).__name__, name, getattr(self, name)))


@dataclasses.dataclass
class Box(_Traceable):
    """Keeps every entry between ``low`` and ``high``.

    A bound is a number, infinite for an open side, or a tensor, array or list that broadcasts to
    the parameter. A complex entry has both of its parts bounded.

    Examples:
        >>> Box([0, -1], 2)(torch.tensor([-3.0, 3.0]))
        tensor([0., 2.])
    """

    low: Any = -math.inf
    high: Any = math.inf

    def __post_init__(self) -> None:
        self._take("low")
        self._take("high")
        try:
            filled = (self.low <= self.high) & (self.low < math.inf) & (self.high > -math.inf)
        except RuntimeError as error:
            raise ValueError(
                f"Box got bounds of shapes {tuple(self.low.shape)} and {tuple(self.high.shape)}. "
                "Give bounds that broadcast to each other, on one device."
            ) from error
        if not torch.as_tensor(filled).all():
            raise ValueError(
                f"Box got low={self.low} and high={self.high}, which hold no point. "
                "Give low <= high in every entry, and no NaN."
            )

    def __call__(self, tensor: Tensor, step_size: float = 1.0) -> Tensor:
        if tensor.is_complex():
            return torch.complex(self(tensor.real), self(tensor.imag))
        low, high = (b.to(tensor) if isinstance(b, Tensor) else b for b in (self.low, self.high))
        return tensor.clamp(min=low).clamp(max=high)


@dataclasses.dataclass
class NonNegative:
    """Keeps every entry at or above zero, as multipliers of inequalities are.

    Examples:
        >>> NonNegative()(torch.tensor([-3.0, 3.0]))
        tensor([0., 3.])
    """

    def __call__(self, tensor: Tensor, step_size: float = 1.0) -> Tensor:
        return tensor.clamp(min=0)


@dataclasses.dataclass
class Simplex(_Traceable):
    """Keeps a vector, or each row along the last axis, non-negative with a sum of ``total``.

    The total is a number above zero, or a tensor, array or list with one for each row.

    Examples:
        >>> Simplex(total=10)(torch.tensor([9.0, 3.0, -1.0]))
        tensor([8., 2., 0.])
    """

    total: Any = 1.0

    def __post_init__(self) -> None:
        self._take("total")
        if not torch.as_tensor((self.total > 0) & (self.total < math.inf)).all():
            raise ValueError(f"Simplex got total={self.total}. Give finite numbers above zero.")

    def __call__(self, tensor: Tensor, step_size: float = 1.0) -> Tensor:
        rows = torch.atleast_1d(tensor).to(torch.promote_types(tensor.dtype, torch.float32))
        total = self.total.to(rows)[..., None] if isinstance(self.total, Tensor) else self.total
        return onto_simplex(rows, total).to(tensor.dtype).reshape(tensor.shape)


@dataclasses.dataclass
class Ball:
    """Keeps the Euclidean norm of the whole parameter at or below ``radius``.

    Examples:
        >>> Ball(5)(torch.tensor([6.0, 8.0]))
        tensor([3., 4.])
    """

    radius: float = 1.0

    def __post_init__(self) -> None:
        self.radius = _size("Ball", "radius", self.radius)

    def __call__(self, tensor: Tensor, step_size: float = 1.0) -> Tensor:
        wide = torch.promote_types(tensor.dtype, torch.float32)
        norm = torch.linalg.vector_norm(tensor, dtype=wide)
        return into_ball(tensor, norm, self.radius).to(tensor.dtype)


@dataclasses.dataclass
class L1:
    """Charges the parameter's owner ``weight`` times its L1 norm, which gives exact zeros.

    Leave the penalty out of the loss: this applies it, by soft thresholding.

    Examples:
        >>> L1(2)(torch.tensor([3.0, 0.5]), step_size=0.5)
        tensor([2., 0.])
    """

    weight: float = 1.0

    def __post_init__(self) -> None:
        self.weight = _size("L1", "weight", self.weight)

    def __call__(self, tensor: Tensor, step_size: float | Tensor = 1.0) -> Tensor:
        return tensor.sgn() * (tensor.abs() - self.weight * step_size).clamp(min=0)


def onto_simplex(rows: Tensor, total: float | Tensor, steps: Tensor | None = None) -> Tensor:
    """The nearest point of each row's simplex. Entry i counts with the weight 1/``steps[i]``."""
    if steps is None:
        # The projection ignores a common shift; removing it keeps the sums below accurate.
        rows = rows - rows.amax(-1, keepdim=True)
        ordered = rows.sort(-1, descending=True).values
        counts = torch.arange(1, rows.shape[-1] + 1, device=rows.device)
    else:
        order = (rows / steps).argsort(-1, descending=True)
        ordered, counts = rows.gather(-1, order), steps.gather(-1, order).cumsum(-1)
    threshold = ((ordered.cumsum(-1) - total) / counts).amax(-1, keepdim=True)
    return (rows - (threshold if steps is None else threshold * steps)).clamp(min=0)


def into_ball(tensor: Tensor, norm: Tensor, radius: float) -> Tensor:
    """Shrink a tensor of the given norm to the radius, if it is longer."""
    outside = norm > radius
    # The inner `where` keeps the derivative finite at the centre.
    return tensor * torch.where(outside, radius / torch.where(outside, norm, 1), 1)


_BUILT_IN: dict[str, type] = {kind.__name__: kind for kind in (Box, NonNegative, Simplex, Ball, L1)}
_CUSTOM = "custom"

# ZeroRedundancyOptimizer saves the groups as they are, without `describe`.
torch.serialization.add_safe_globals(list(_BUILT_IN.values()))


def rehearse(constraint: Constraint, param: Tensor) -> None:
    """Try the constraint on a copy of a parameter, so that it will not fail within a step."""
    problem = (
        f"The constraint {constraint!r} does not fit a {param.dtype} parameter of shape "
        f"{tuple(param.shape)}. Called as constraint(tensor, step_size), with a step size that may "
        "be zero, it must return a tensor of that shape."
    )
    try:
        result = constraint(param.detach().clone(), 0.0)
    except (ArithmeticError, IndexError, RuntimeError, TypeError) as error:
        raise ValueError(f"{problem} It raised: {error}") from error
    if not isinstance(result, Tensor) or result.shape != param.shape:
        raise ValueError(f"{problem} It returned {getattr(result, 'shape', result)!r}.")


def with_graph(values: Any) -> Tensor | None:
    """A tensor, or nested lists as one tensor, if any part of it requires a gradient."""
    if not isinstance(values, list | tuple):
        return values if isinstance(values, Tensor) and values.requires_grad else None
    parts = list(map(with_graph, values))
    like = next((part for part in parts if part is not None), None)
    if like is None:
        return None
    return torch.stack(
        [torch.zeros_like(like) if part is None else part.to(like) for part in parts]
    )


def traced(constraint: Constraint | None) -> Constraint | None:
    """The constraint, with a graph from its numbers to the tensors that they came from."""
    if not isinstance(constraint, _Traceable):
        return constraint
    twin = copy.copy(constraint)
    for name, given in constraint._given.items():
        value = torch.as_tensor(getattr(twin, name))
        zero = torch.where(given.isfinite(), given - given.detach(), 0)
        setattr(twin, name, value + zero.to(value).view_as(value))
    return twin


def describe(constraint: Constraint | None) -> tuple[Any, ...] | None:
    """What a checkpoint holds for a constraint: values that load with ``weights_only=True``."""
    if constraint is None:
        return None
    kind = type(constraint)
    if kind in _BUILT_IN.values():
        # A copy has the numbers without their graph.
        return (kind.__name__, *vars(copy.copy(constraint)).values())
    return (_CUSTOM, getattr(constraint, "__name__", kind.__name__))


def restore(saved: tuple[Any, ...] | None, live: Constraint | None) -> Constraint | None:
    """The constraint of a group after loading ``saved``, where the group now has ``live``.

    The checkpoint wins, as for every option. It holds only the name of a user's own callable, so
    the live group must bring that along.
    """
    if saved is None:
        return None
    name, *arguments = saved
    if name in _BUILT_IN:
        return _BUILT_IN[name](*arguments)
    if name != _CUSTOM:
        raise ValueError(
            f"The checkpoint has the constraint {name!r}, and this version knows "
            f"{', '.join(_BUILT_IN)}. Load it with the version of torch_anchor that saved it."
        )
    if live is None or type(live) in _BUILT_IN.values():
        raise ValueError(
            f"The checkpoint was saved with your own constraint {arguments[0]!r}, but the group "
            f"has constraint={live!r}. Checkpoints hold no code: build the optimizer with the "
            "same callable, then load."
        )
    return live


def _numbers(owner: str, name: str, value: Any) -> Any:
    """A float, or a tensor of its own."""
    if isinstance(value, Tensor):
        return value.detach().clone()
    if isinstance(value, numbers.Real):
        return float(value)
    try:
        listed = value.tolist() if hasattr(value, "tolist") else value
        return torch.tensor(listed, dtype=torch.float64, device="cpu")
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{owner} got {name}={value!r}. Give a number, or a tensor, array or list of numbers."
        ) from error


def _size(owner: str, name: str, value: float) -> float:
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{owner} got {name}={value!r}. Give a finite number, zero or more.")
    return float(value)
