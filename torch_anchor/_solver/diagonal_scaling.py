"""The diagonal scaling that has been measured, and a point's distance from the start in it."""

import torch
from torch import Tensor

from .games.space import Point, Space

_LEAST_FAR = 1e4  # of the game's own numbers, so that float32 calls no solution absent too soon


class DiagonalScaling:
    """Every answer is for each game.

    Attributes:
        scale: For each entry, a unit in which G's Jacobian is of size one, once that is measured.
        is_exact: Whether it comes from the whole Jacobian. Probes can misjudge the primal weight.
        has_row_scaling: Whether the rows of G have needed units of their own as well.
        far: A distance, in extents, that no solution is expected to have.
    """

    def __init__(self, space: Space, z: Tensor, g: Tensor) -> None:
        self._space, self.origin, self.first_gradient = space, z, g
        self.scale: Tensor | None = None
        self.is_exact = self.has_row_scaling = False
        self.far = max(space.epsilon**-0.5, _LEAST_FAR)

    def adopt(
        self, scale: Tensor, point: Point, is_exact: bool, has_row_scaling: bool = False
    ) -> None:
        """Take the units measured at a point, unless it has run away and they with it."""
        self.is_exact, self.has_row_scaling = is_exact, self.has_row_scaling or has_row_scaling
        is_near = self._space.spread(self.is_near(point))
        self.scale = scale if self.scale is None else scale.where(is_near, self.scale)

    def extent(self) -> Tensor:
        """Return how far away a solution would be if the scaled game were well conditioned."""
        assert self.scale is not None
        norms = self._space.norms
        return norms(self.origin / self.scale).maximum(norms(self.first_gradient * self.scale))

    def is_near(self, point: Point) -> Tensor:
        if self.scale is None:
            return torch.ones(self._space.count, dtype=torch.bool, device="cpu")
        distance = self._space.norms((point.z - self.origin) / self.scale)
        return distance <= self.far**0.5 * self.extent()

    def is_credible(self, point: Point) -> Tensor:
        """Tell whether a small residual counts. Far out, rounding hides one that never vanishes."""
        is_near = self.is_near(point)
        if self.scale is None:
            return is_near
        residual = self._space.norms(point.f * self.scale)
        return is_near | (residual <= self._space.epsilon ** (1 / 3) * self.extent())
