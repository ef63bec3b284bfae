"""All of a game's tensors as one vector, with their constraints."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ...constraints import Constraint, Simplex
from .sets import Balls, Free, Opaque, Simplices, Steps, flat, set_of, shaped


class Space:
    """The layout of the vector z, and each operation of `sets` on the whole of it.

    Attributes:
        sets: The constraint of each tensor.
        epsilon: The relative rounding error of the coarsest dtype in the game.
        batch: The places in z of each independent game's entries, one row a game, if known.
    """

    def __init__(
        self,
        tensors: Sequence[Tensor],
        constraints: Sequence[Constraint | None],
        batch_dim: int | None = None,
    ) -> None:
        self._shapes = [tensor.shape for tensor in tensors]
        self._dtypes = [tensor.dtype for tensor in tensors]
        self.sizes = [flat(tensor).numel() for tensor in tensors]
        real = [dtype.to_real() for dtype in self._dtypes]
        self.dtype = functools.reduce(torch.promote_types, real, torch.float32)
        self.device = tensors[0].device
        self._plain = all(t.dim() == 1 and t.dtype == self.dtype for t in tensors)
        self.coarsest = max(real, key=lambda dtype: torch.finfo(dtype).eps)
        like = torch.empty(0, dtype=self.dtype, device=self.device)
        if batch_dim is not None and not self._stacks_along(batch_dim, constraints):
            raise ValueError(
                f"solve got batch_dim={batch_dim!r} for tensors of shapes "
                f"{[tuple(shape) for shape in self._shapes]}. Name an axis that has the same "
                "length in every tensor, and that is not the last axis of a Simplex."
            )
        pairs = zip(constraints, tensors, strict=True)
        self.sets = [set_of(constraint, tensor, like, batch_dim) for constraint, tensor in pairs]
        self.constrained = any(type(part) is not Free for part in self.sets)
        self.opaque = any(isinstance(part, Opaque) for part in self.sets)
        self.batch = None if batch_dim is None else self.games_along(batch_dim)
        self._generator = torch.Generator().manual_seed(0)

    @property
    def epsilon(self) -> float:
        return torch.finfo(self.coarsest).eps

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        """One new vector from a value for each tensor."""
        if self._plain and len(tensors) == 1 and tensors[0].dtype == self.dtype:
            return tensors[0].flatten().to(self.device, copy=True)
        return torch.cat([flat(tensor).to(self.device, self.dtype) for tensor in tensors])

    def split(self, z: Tensor) -> list[Tensor]:
        """Each tensor's part of z, in its own shape and dtype."""
        parts = z.split_with_sizes(self.sizes) if len(self.sizes) > 1 else [z]
        if self._plain:
            return list(parts)
        return list(map(shaped, parts, self._shapes, self._dtypes))

    def prox(self, u: Tensor, steps: Steps) -> Tensor:
        return self._each("prox", u, steps)

    def retract(self, z: Tensor) -> Tensor:
        return self._each("retract", z)

    def residual(self, z: Tensor, g: Tensor) -> Tensor:
        return self._each("residual", z, g) if self.constrained else g

    def tie(self, scale: Tensor) -> Tensor:
        return self._each("tie", scale)

    def inward(self, z: Tensor, share: float) -> Tensor:
        return self._each("inward", z, share)

    def nudge(self, z: Tensor, wanted: Tensor) -> tuple[Tensor, Tensor]:
        parts = zip(self.sets, z.split(self.sizes), wanted.split(self.sizes), strict=True)
        moves, lengths = zip(*(part.nudge(*vectors) for part, *vectors in parts), strict=True)
        return torch.cat(moves), torch.cat(lengths)

    def noise(self) -> Tensor:
        """Entries between −1 and 1. Every run and every process draws the same ones."""
        draws = torch.empty(sum(self.sizes), dtype=self.dtype, device="cpu")
        return draws.uniform_(-1, 1, generator=self._generator).to(self.device)

    def batch_candidates(self) -> list[tuple[int, int]]:
        """The axes along which the constraints would let games be stacked, and their lengths."""
        if any(isinstance(part, Balls | Opaque) for part in self.sets):
            return []
        axes = enumerate(self._shapes[0])
        return [
            (axis, size) for axis, size in axes if size > 1 and self._stacks_along(axis, self.sets)
        ]

    def games_along(self, axis: int) -> Tensor:
        """The value of ``batch`` for games that are stacked along an axis."""
        places = torch.arange(sum(self.sizes), device=self.device).split(self.sizes)
        return torch.cat(
            [
                part.view(*shape, -1).movedim(axis % len(shape), 0).flatten(1)
                for part, shape in zip(places, self._shapes, strict=True)
            ],
            dim=1,
        )

    def _stacks_along(self, axis: int, constraints: Sequence[Any]) -> bool:
        for shape, constraint in zip(self._shapes, constraints, strict=True):
            if type(axis) is not int or not -len(shape) <= axis < len(shape):
                return False
            cuts_rows = isinstance(constraint, Simplex | Simplices) and axis in (-1, len(shape) - 1)
            if cuts_rows or shape[axis] != self._shapes[0][axis]:
                return False
        return True

    def _each(self, operation: str, z: Tensor, *others: Steps) -> Tensor:
        if not self.constrained:
            return z
        if len(self.sets) == 1:
            return getattr(self.sets[0], operation)(z, *others)
        columns = [
            x.split_with_sizes(self.sizes) if isinstance(x, Tensor) else [x] * len(self.sets)
            for x in (z, *others)
        ]
        rows = zip(self.sets, *columns, strict=True)
        return torch.cat([getattr(part, operation)(*row) for part, *row in rows])
