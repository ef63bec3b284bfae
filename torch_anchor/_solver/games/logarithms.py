"""Coordinates for a G that is not finite on the edge of its constraints, as with an entropy.

An entry that must stay off a bound becomes the logarithm of its distance from it, and a simplex
becomes its logits. G stays as it is, so the base iteration turns into a mirror method, and Newton's
steps multiply. An entry that has come as near as the numbers allow counts as resting on its bound.
"""

import copy
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ...constraints import Box
from .sets import Bounds, Free, Simplices
from .space import Point, Space

_LAST_DIGITS = 2  # epsilons of a bound, which is as near as an entry can come


class _Unchanged:
    def __init__(self, part: Free) -> None:
        self.set = part

    def to_game(self, u: Tensor) -> Tensor:
        return u

    def from_game(self, z: Tensor) -> Tensor:
        return z

    def field(self, u: Tensor, g: Tensor) -> Tensor:
        return g


class _Distances(_Unchanged):
    """u = log(z − low) − log(high − z), each term only if that side is to be avoided."""

    def __init__(
        self, part: Bounds, lower: Tensor, upper: Tensor, z: Tensor, precision: torch.finfo
    ) -> None:
        self._lower, self._upper = lower, upper
        self._low, self._high = 0 * z + part.low, 0 * z + part.high
        below, above = (_nearest(bound, precision) for bound in (self._low, self._high))
        self._inner = (
            (self._low + below).where(lower, self._low),
            (self._high - above).where(upper, self._high),
        )
        low, high = map(self.from_game, self._inner)
        self.set = Bounds(Box(low.minimum(high), high.maximum(low)), z.shape, z)

    def to_game(self, u: Tensor) -> Tensor:
        width = self._high - self._low
        both = (self._low + width * u.sigmoid()).where(u < 0, self._high - width * (-u).sigmoid())
        z = both.where(self._upper, self._low + u.exp())
        z = z.where(self._lower, (self._high - (-u).exp()).where(self._upper, u))
        return z.clamp(*self._inner)

    def from_game(self, z: Tensor) -> Tensor:
        z = z.clamp(*self._inner)
        below, above = (z - self._low).log(), (self._high - z).log()
        return (below.where(self._lower, 0) - above.where(self._upper, 0)).where(
            self._lower | self._upper, z
        )


class _Logits(_Unchanged):
    def __init__(self, part: Simplices, z: Tensor, g: Tensor, precision: torch.finfo) -> None:
        self._width, self._total = part.width, part.total
        self._stiffness = g.view(-1, part.width).std(1, keepdim=True, correction=0)
        self._least = _nearest(z.new_zeros(()), precision).item()
        self.set = Bounds(Box(math.log(self._least)), z.shape, z)

    def to_game(self, u: Tensor) -> Tensor:
        return (u.view(-1, self._width).softmax(1) * self._total).clamp(min=self._least).view(-1)

    def from_game(self, z: Tensor) -> Tensor:
        return (z.view(-1, self._width) / self._total).clamp(min=self._least).log().view(-1)

    def field(self, u: Tensor, g: Tensor) -> Tensor:
        logits, costs = u.view(-1, self._width), g.view(-1, self._width)
        # The last term settles the logits' common shift, and vanishes wherever the whole does.
        mean = (logits.softmax(1) * costs).sum(1, keepdim=True)
        return (costs - mean + self._stiffness * logits.logsumexp(1, keepdim=True)).view(-1)


class Logarithms:
    """Finds the edges on which G is not finite, with a probe near the point on each side.

    Attributes:
        space: That of the new coordinates.
        is_needed: Whether there is such an edge.
    """

    def __init__(self, space: Space, point: Point, evaluate: Callable[[Tensor], Tensor]) -> None:
        self._sizes, precision = space.sizes, torch.finfo(space.coarsest)
        parts = list(zip(space.sets, point.z.split(space.sizes), strict=True))
        sides = []
        for is_upper in (False, True):
            edges, is_on = zip(*(_edge(part, x, is_upper) for part, x in parts), strict=True)
            is_bad = torch.cat(is_on)
            if is_bad.any():
                is_bad &= ~evaluate(torch.cat(edges)).isfinite()
            sides.append(is_bad.split(space.sizes))
        self._charts = [_Unchanged(part) for part in space.sets]
        for index, ((part, x), lower, upper) in enumerate(zip(parts, *sides, strict=True)):
            if isinstance(part, Simplices) and lower.any():
                self._charts[index] = _Logits(part, x, point.g.split(space.sizes)[index], precision)
            elif isinstance(part, Bounds) and (lower | upper).any():
                self._charts[index] = _Distances(part, lower, upper, x, precision)
        self.is_needed = any(type(chart) is not _Unchanged for chart in self._charts)
        self.space = copy.copy(space)
        self.space.sets = [chart.set for chart in self._charts]

    def to_game(self, u: Tensor) -> Tensor:
        return self._each("to_game", u)

    def from_game(self, z: Tensor) -> Tensor:
        return self._each("from_game", z)

    def field(self, u: Tensor, g: Tensor) -> Tensor:
        """G, less the normal of each simplex that has become logits."""
        return self._each("field", u, g)

    def _each(self, operation: str, *vectors: Tensor) -> Tensor:
        rows = zip(self._charts, *(vector.split(self._sizes) for vector in vectors), strict=True)
        return torch.cat([getattr(chart, operation)(*row) for chart, *row in rows])


def _edge(part: Free, z: Tensor, is_upper: bool) -> tuple[Tensor, Tensor]:
    """Return a feasible point with as many entries as possible on this side's bounds, and those."""
    if isinstance(part, Simplices) and not is_upper:
        rows = z.view(-1, part.width)
        corners = torch.zeros_like(rows).scatter_(1, rows.argmax(1, keepdim=True), part.total)
        return corners.view(-1), corners.view(-1) == 0
    bound = 0 * z + (part.high if is_upper else part.low)
    is_on = bound.isfinite() & (0 * z + part.low < part.high)
    return bound.where(is_on, z), is_on


def _nearest(bound: Tensor, precision: torch.finfo) -> Tensor:
    """Return the least distance from a bound, with room left for G to divide by it."""
    return (_LAST_DIGITS * precision.eps * bound.abs()).clamp(min=precision.tiny**0.5)
