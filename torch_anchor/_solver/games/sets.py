"""What the solver needs to know about each kind of constraint, on one tensor's flat entries."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...constraints import L1, Ball, Box, Constraint, NonNegative, Simplex, into_ball, onto_simplex

Steps = Tensor | float
"""One step size, or one for each entry."""

_SECULAR_STEPS = 30  # at most, of Newton's method for a ball's multiplier
_ROUNDING = 32  # epsilons of a radius, within which a point is on the sphere
_MOST_INWARD = 0.5  # of the way to the centre


class Rows(NamedTuple):
    """Sums that tie entries together, each with a multiplier between two limits.

    The tensors have a value for each entry, which is that of the entry's row.
    """

    label: Tensor
    total: Tensor
    limits: tuple[float, float]
    squared: bool = False
    """Whether the row sums z²/2, and not z."""


class Free:
    """No constraint, and the base of the others."""

    low: Tensor | float = -math.inf
    high: Tensor | float = math.inf

    def prox(self, u: Tensor, steps: Steps) -> Tensor:
        """Return the proximal point of u."""
        return u

    def retract(self, z: Tensor) -> Tensor:
        """Return a feasible point near z that keeps its zeros."""
        return z

    def residual(self, z: Tensor, g: Tensor) -> Tensor:
        """Return the shortest g + n, over the normals n at z."""
        return g

    def rows(self, z: Tensor) -> Rows | None:
        """Return what the constraint asks for beyond ``low`` and ``high``."""
        return None

    def tie(self, scale: Tensor) -> Tensor:
        """Return the nearest scale in which `prox` is exact."""
        return scale

    def inward(self, z: Tensor, share: float) -> Tensor:
        """Return a point near z that leaves room for `nudge`."""
        return z

    def nudge(self, z: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        """Return a move for each entry by itself, and its length after the retraction."""
        above, below = self.high - z, z - self.low
        up = (above >= wanted) | (above >= below)
        move = (z + torch.where(up, wanted.minimum(above), -wanted.minimum(below))) - z
        return move, move


class Bounds(Free):
    def __init__(self, box: Box, shape: torch.Size, like: Tensor) -> None:
        sides = (torch.as_tensor(b, dtype=like.dtype).to(like.device) for b in (box.low, box.high))
        self.low, self.high = low, high = [
            b.expand(shape).flatten() if b.dim() else b for b in sides
        ]
        self._is_traced = low.requires_grad or high.requires_grad

    def prox(self, u: Tensor, steps: Steps) -> Tensor:
        return self.retract(u)

    def retract(self, z: Tensor) -> Tensor:
        if self._is_traced:  # where the bounds meet, a clamp gives neither a gradient
            return torch.where(z < self.low, self.low, torch.where(z > self.high, self.high, z))
        return z.clamp(self.low, self.high)  # type: ignore[arg-type]

    def residual(self, z: Tensor, g: Tensor) -> Tensor:
        # A product, so that a NaN or an infinity in g is not hidden.
        return g * torch.where(g > 0, z > self.low, z < self.high)


class Shrinkage(Free):
    def __init__(self, penalty: L1) -> None:
        self._penalty = penalty

    def prox(self, u: Tensor, steps: Steps) -> Tensor:
        return self._penalty(u, steps)

    def residual(self, z: Tensor, g: Tensor) -> Tensor:
        return torch.where(z == 0, self._penalty(g), g + self._penalty.weight * z.sign())

    def rows(self, z: Tensor) -> Rows:
        weight = self._penalty.weight
        return Rows(torch.arange(len(z), device=z.device), torch.zeros_like(z), (-weight, weight))


class Simplices(Free):
    low = 0.0

    def __init__(self, simplex: Simplex, shape: torch.Size, like: Tensor) -> None:
        self.width = shape[-1] if shape else 1
        total = torch.as_tensor(simplex.total, dtype=like.dtype).to(like.device)
        self.total = total.expand(shape[:-1]).reshape(-1, 1)

    def prox(self, u: Tensor, steps: Steps) -> Tensor:
        if not isinstance(steps, Tensor):
            return onto_simplex(self._split(u), self.total).view(-1)
        # Steps of very different sizes cost the sum some digits.
        return self.retract(onto_simplex(self._split(u), self.total, self._split(steps)))

    def retract(self, z: Tensor) -> Tensor:
        rows = self._split(z).clamp(min=0)
        rows = rows + (rows.sum(-1, keepdim=True) == 0)
        return (rows * (self.total / rows.sum(-1, keepdim=True))).view(-1)

    def residual(self, z: Tensor, g: Tensor) -> Tensor:
        used, costs = self._split(z) > 0, self._split(g)
        # The normal removes the mean cost of the entries in use and of those that are cheaper.
        order = costs.masked_fill(used, -math.inf).argsort(-1)
        counts = torch.arange(1, self.width + 1, device=z.device)
        means = costs.gather(-1, order).cumsum(-1) / counts
        means = means.masked_fill(counts < used.sum(-1, keepdim=True), math.inf)
        excess = costs - means.amin(-1, keepdim=True)
        return torch.where(used, excess, excess.clamp(max=0)).view(-1)

    def rows(self, z: Tensor) -> Rows:
        label = torch.arange(len(z), device=z.device) // self.width
        return Rows(label, self.total[label, 0], (-math.inf, math.inf))

    def nudge(self, z: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        move = self._split(wanted).minimum(self.total)
        return move.view(-1), (move * self.total / (self.total + move)).view(-1)

    def _split(self, flat: Tensor) -> Tensor:
        return flat.reshape(-1, self.width)


class Balls(Free):
    """One ball, or one for each game of a batch."""

    def __init__(self, ball: Ball, shape: torch.Size, batch_dim: int | None) -> None:
        self._radius = ball.radius
        self._shape = (1, 1, -1)
        if batch_dim is not None:
            self._shape = (shape[:batch_dim].numel(), shape[batch_dim], -1)

    def prox(self, u: Tensor, steps: Steps) -> Tensor:
        if not isinstance(steps, Tensor) or not self._radius:
            return self.retract(u)
        # z = u/(1 + λ·steps). Newton's method on 1/‖z‖ approaches λ from below.
        far, steps = u.view(self._shape), steps.view(self._shape)
        multiplier, tiny = torch.zeros_like(self._sum(far)), torch.finfo(u.dtype).tiny
        for _ in range(_SECULAR_STEPS):
            divisor = 1 + multiplier * steps
            z = far / divisor
            square = self._sum(z * z).clamp(min=tiny)
            excess = (square.sqrt() / self._radius - 1).clamp(min=0)
            if not excess.max() > _ROUNDING * torch.finfo(u.dtype).eps:
                break
            slope = self._sum(z * z * steps / divisor) / square
            multiplier = multiplier + excess / torch.where(excess > 0, slope, 1)
        return self.retract(z)

    def retract(self, z: Tensor) -> Tensor:
        z = z.view(self._shape)
        norm = torch.linalg.vector_norm(z, dim=(0, 2), keepdim=True)
        return into_ball(z, norm, self._radius).view(-1)

    def residual(self, z: Tensor, g: Tensor) -> Tensor:
        if not self._radius:
            return 0 * g
        z, g = z.view(self._shape), g.view(self._shape)
        square = self._sum(z * z)
        touches = square >= self._radius**2 * (1 - 2 * _ROUNDING * torch.finfo(z.dtype).eps)
        return (g - torch.where(touches, self._sum(g * z).clamp(max=0) / square, 0) * z).view(-1)

    def rows(self, z: Tensor) -> Rows:
        label = torch.zeros_like(z, dtype=torch.long)
        return Rows(label, torch.full_like(z, self._radius**2 / 2), (0.0, math.inf), squared=True)

    def inward(self, z: Tensor, share: float) -> Tensor:
        return z * (1 - min(share, _MOST_INWARD))

    def nudge(self, z: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        z = z.view(self._shape)
        room = (self._radius - self._sum(z * z).sqrt()).clamp(min=0)
        # Many entries may move in one probe.
        move = wanted.view(self._shape).minimum(room / math.sqrt(z[:, 0].numel())).view(-1)
        return move, move

    def _sum(self, entries: Tensor) -> Tensor:
        return entries.sum((0, 2), keepdim=True)


class Opaque(Free):
    """A user's own prox. It takes one step size, so its entries share one scale."""

    def __init__(self, function: Callable[[Tensor, float], Tensor]) -> None:
        self._function = function

    def prox(self, u: Tensor, steps: Steps) -> Tensor:
        return self._function(u, float(steps[0]) if isinstance(steps, Tensor) else steps)

    def retract(self, z: Tensor) -> Tensor:
        return self._function(z, 0.0)

    def tie(self, scale: Tensor) -> Tensor:
        return scale.log().mean().exp().repeat(len(scale))


def set_of(
    constraint: Constraint | None, tensor: Tensor, like: Tensor, batch_dim: int | None
) -> Free:
    """Return the constraint on ``tensor``, for flat entries of the same kind as ``like``."""
    if constraint is None:
        return Free()
    shape, dtype, device = tensor.shape, tensor.dtype, tensor.device
    # By exact type, since a subclass may project in a way of its own.
    if not tensor.is_complex():
        if type(constraint) is NonNegative:
            return Bounds(Box(0), shape, like)
        if type(constraint) is Box:
            return Bounds(constraint, shape, like)
        if type(constraint) is L1:
            return Shrinkage(constraint) if constraint.weight else Free()
        if type(constraint) is Simplex:
            return Simplices(constraint, shape, like)
        if type(constraint) is Ball:
            return Balls(constraint, shape, batch_dim)

    def on_entries(entries: Tensor, step_size: float) -> Tensor:
        # A copy, since a constraint that writes to its argument would erase the normal.
        whole = shaped(entries, shape, dtype).to(device, copy=True)
        return flat(constraint(whole, step_size)).to(entries)

    return Opaque(on_entries)


def flat(tensor: Tensor) -> Tensor:
    """Return a tensor's entries as a vector of real numbers."""
    real = torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor
    return real.reshape(-1)


def shaped(entries: Tensor, shape: torch.Size, dtype: torch.dtype) -> Tensor:
    """Return the inverse of `flat`."""
    if dtype.is_complex:
        entries = torch.complex(entries[::2], entries[1::2])
    return entries.view(shape).to(dtype)
