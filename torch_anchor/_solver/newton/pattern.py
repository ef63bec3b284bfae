"""A batch of square matrices, as their entries at one set of slots, and dense algebra on them.

Entries have a row for each matrix, and are in double precision on the CPU.
"""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor

from ..._base.lists import concatenated

_WIDEST_IN_A_BATCH = 64
_LARGEST_SPECTRUM = 512  # rows, beyond which the eigenvalues would cost more than Newton's step


class OutOfMemory(Exception):
    """A sparse factorisation did not fit. A MemoryError of the user's G is not caught."""


class Matrices(Protocol):
    def times(self, vectors: Tensor) -> Tensor:
        """Multiply each matrix by its own row of ``vectors``."""

    def solver(self, diagonal: Tensor) -> Callable[[Tensor], Tensor]:
        """Return the inverse of `times`, for the matrices with ``diagonal`` added."""

    def has_unstable_eigenvalue(self, width: int, error: float) -> Tensor:
        """See `has_unstable_eigenvalue`. Only the first ``width`` rows and columns have entries."""


class Pattern:
    """The given slots, their mirror images and the diagonal, in the order of the rows.

    Attributes:
        mirror: The order in which entries are those of the transposed matrices.
    """

    solves_exactly = True

    def __init__(self, size: int, rows: Tensor, columns: Tensor) -> None:
        self.size, every = size, torch.arange(size, device="cpu")
        keys = [rows * size + columns, columns * size + rows, every * size + every]
        self._keys = torch.cat(keys).unique()
        self.rows, self.columns = self._keys // size, self._keys % size
        self.mirror, self.diagonal = self.slots(self.columns, self.rows), self.slots(every, every)

    def slots(self, rows: Tensor, columns: Tensor) -> Tensor:
        return torch.searchsorted(self._keys, rows * self.size + columns)

    def row_sums(self, entries: Tensor) -> Tensor:
        return entries.new_zeros(len(entries), self.size).index_add_(1, self.rows, entries)

    def row_maxima(self, entries: Tensor) -> Tensor:
        """Return each row's largest entry. No entry may be negative."""
        zeros = entries.new_zeros(len(entries), self.size)
        return zeros.scatter_reduce_(1, self.rows.expand_as(entries), entries, "amax")

    def times(self, entries: Tensor, vectors: Tensor) -> Tensor:
        return self.row_sums(entries * vectors.index_select(1, self.columns))

    def scaled(self, entries: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """Multiply by a factor for each row and for each column."""
        return (entries * left.index_select(1, self.rows)).mul_(right.index_select(1, self.columns))

    def matrices(self, entries: Tensor) -> Matrices:
        whole = entries.new_zeros(len(entries), self.size**2).index_copy_(1, self._keys, entries)
        return _Dense(whole.view(-1, self.size, self.size))


class _Dense:
    def __init__(self, matrices: Tensor) -> None:
        self._matrices = matrices

    def times(self, vectors: Tensor) -> Tensor:
        return (self._matrices @ vectors[..., None])[..., 0]

    def solver(self, diagonal: Tensor) -> Callable[[Tensor], Tensor]:
        shifted = self._matrices.clone()
        shifted.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        # With several threads, MKL hangs or gives bad pivots on a batch of wide matrices.
        parts = shifted.split(1 if shifted.shape[-1] > _WIDEST_IN_A_BATCH else len(shifted))
        factors, pivots, _ = map(
            concatenated, zip(*map(torch.linalg.lu_factor_ex, parts), strict=True)
        )
        return lambda vectors: torch.linalg.lu_solve(factors, pivots, vectors[..., None])[..., 0]

    def has_unstable_eigenvalue(self, width: int, error: float) -> Tensor:
        return has_unstable_eigenvalue(self._matrices[:, :width, :width], error)


def every_slot(size: int) -> tuple[Tensor, Tensor]:
    """Return the rows and the columns of a full matrix, in a `Pattern`'s order."""
    every = torch.arange(size, device="cpu")
    return every.repeat_interleave(size), every.repeat(size)


def has_unstable_eigenvalue(matrices: Tensor, error: float) -> Tensor:
    """Tell whether each Jacobian has an eigenvalue that would drive FEG away.

    Newton's method runs to such a point as gladly as to a solution, though it is a player's maximum
    or saddle. A large matrix that is not monotone counts as one, to save the eigenvalues.
    """
    matrices = matrices.nan_to_num(0, 0, 0)
    margin = error * matrices.abs().sum(-1).amax(-1) + torch.finfo(matrices.dtype).tiny
    symmetric = (matrices + matrices.mT) / 2
    symmetric.diagonal(dim1=-2, dim2=-1).add_(margin[:, None])
    suspect = torch.linalg.cholesky_ex(symmetric).info > 0
    if suspect.any() and matrices.shape[-1] <= _LARGEST_SPECTRUM:
        spectrum = torch.linalg.eigvals(matrices[suspect])
        # FEG's range is ρ > −1/(2R), and an eigenvalue λ has ρ = Re(1/λ).
        slack = spectrum.abs().square() / (2 * spectrum.abs().amax(-1, keepdim=True))
        lowest = (spectrum.real + slack).amin(-1)
        suspect[suspect.clone()] = lowest < -margin[suspect]
    return suspect
