"""All of a game's tensors as one vector, with their constraints.

A value for each game of a batch is a vector on the CPU. Without ``batch_dim`` there is one game.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...constraints import Constraint, Simplex
from .sets import Balls, Free, Opaque, Simplices, Steps, flat, set_of, shaped

_OFF_CENTRE = 1.5  # keeps a random factor clear of zero
_SAFE_NORM = 1e-15  # below it, squares may have vanished in single precision


class Point(NamedTuple):
    """A feasible z, with G there and the residual F: G plus a normal of the constraints."""

    z: Tensor
    g: Tensor
    f: Tensor

    def where(self, condition: Tensor, other: "Point") -> "Point":
        return Point(*(a.where(condition, b) for a, b in zip(self, other, strict=True)))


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
        self.coarsest = real[0]
        self.round_to(*real)
        like = torch.empty(0, dtype=self.dtype, device=self.device)
        if batch_dim is not None and not self._stacks_along(batch_dim, constraints):
            raise ValueError(
                f"solve got batch_dim={batch_dim!r} for tensors of shapes "
                f"{[tuple(shape) for shape in self._shapes]}. Name an axis that has the same "
                "length in every tensor, and that is not the last axis of a Simplex."
            )
        self.batch_dim, pairs = batch_dim, zip(constraints, tensors, strict=True)
        self.sets = [set_of(constraint, tensor, like, batch_dim) for constraint, tensor in pairs]
        self.constrained = any(type(part) is not Free for part in self.sets)
        self.has_user_prox = any(isinstance(part, Opaque) for part in self.sets)
        self.batch = None if batch_dim is None else self.games_along(batch_dim)
        self.count = 1 if self.batch is None else len(self.batch)
        self._generator = torch.Generator().manual_seed(0)

    @property
    def epsilon(self) -> float:
        return torch.finfo(self.coarsest).eps

    def round_to(self, *dtypes: torch.dtype) -> None:
        """Take note that G has no more digits than these."""
        self.coarsest = max(self.coarsest, *dtypes, key=lambda dtype: torch.finfo(dtype).eps)

    def join(self, tensors: Sequence[Tensor]) -> Tensor:
        """Concatenate a value for each tensor into one new vector."""
        if self._plain and len(tensors) == 1 and tensors[0].dtype == self.dtype:
            return tensors[0].flatten().to(self.device, copy=True)
        return torch.cat([flat(tensor).to(self.device, self.dtype) for tensor in tensors])

    def split(self, z: Tensor) -> list[Tensor]:
        """Return each tensor's part of z, in its own shape and dtype."""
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

    def linked(self) -> Tensor:
        """Label the entries, so that those that `retract` moves together share a label."""
        widths = [part.width if isinstance(part, Simplices) else 1 for part in self.sets]
        pairs = zip(self.sizes, widths, strict=True)
        return torch.cat([torch.arange(size) % width == 0 for size, width in pairs]).cumsum(0) - 1

    def typical(self, z: Tensor, scale: Tensor | None = None) -> Tensor:
        """Return a size for each entry that is not zero."""
        if scale is None or not z.any():
            return z.abs().clamp(min=min(1.0, z.abs().max().item()) or 1.0)
        return z.abs().maximum(self.common_sizes(z, scale))

    def common_sizes(self, z: Tensor, scale: Tensor) -> Tensor:
        """Return each entry's size if all of its game were alike in these units.

        Where G is flat a unit can be absurd, so none is larger than the largest entry.
        """
        means = self.sums((z / scale).abs()) * (self.count / len(z))
        means = means.where(means > 0, means.max())
        return (scale * self.spread(means)).clamp(max=z.abs().max().item())

    def inward_move(self, z: Tensor, typical: Tensor) -> Tensor:
        """Return a random move of about this size, with each entry to the side that has room."""
        move = typical * (_OFF_CENTRE + self.noise())
        return move * self.nudge(z, move)[0].sign()

    def norms(self, vector: Tensor) -> Tensor:
        """Return the norm of each game's part of a vector."""
        if self.batch is None:
            return torch.full((1,), length(vector), dtype=torch.float64, device="cpu")
        return torch.linalg.vector_norm(self.by_game(vector).cpu().double(), dim=1)

    def sums(self, vector: Tensor) -> Tensor:
        """Return the sum of each game's part of a vector."""
        return self.by_game(vector).sum(1).cpu().double()

    def by_game(self, vector: Tensor) -> Tensor:
        """Return the entries, with a row for each game."""
        return vector[None] if self.batch is None else vector[self.batch]

    def spread(self, values: Tensor) -> Tensor:
        """Give each entry the value of its game."""
        values = (values.to(self.dtype) if values.is_floating_point() else values).to(self.device)
        if self.batch is None:
            return values
        return values.new_empty(self.batch.numel()).index_put_((self.batch,), values[:, None])

    def noise(self) -> Tensor:
        """Entries between −1 and 1. Every run and every process draws the same ones."""
        draws = torch.empty(sum(self.sizes), dtype=self.dtype, device="cpu")
        return draws.uniform_(-1, 1, generator=self._generator).to(self.device)

    def batch_candidates(self) -> list[tuple[int, int]]:
        """Return the axes along which the constraints let games be stacked, with their lengths."""
        if any(isinstance(part, Balls | Opaque) for part in self.sets):
            return []
        axes = enumerate(self._shapes[0])
        return [
            (axis, size) for axis, size in axes if size > 1 and self._stacks_along(axis, self.sets)
        ]

    def games_along(self, axis: int) -> Tensor:
        """Return the value of ``batch`` for games that are stacked along an axis."""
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


def length(vector: Tensor) -> float:
    """Return the Euclidean norm, also where the squares would overflow or vanish."""
    norm = math.sqrt(torch.dot(vector, vector).item())
    if _SAFE_NORM < norm < math.inf:
        return norm
    largest = vector.abs().max().item()
    return largest * (vector / largest).norm().item() if 0 < largest < math.inf else largest
