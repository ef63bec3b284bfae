"""GMRES, which shows its estimates on the way."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..games.space import length

_BASIS_ENTRIES, _MOST_VECTORS = 1 << 24, 500  # bound its memory, and the time of a step
_FIRST_MILESTONE, _LARGEST_DROP = 0.1, 1e-3  # shares of the residual
_BREAKDOWN = 100  # epsilons of a product, below which nothing new is left of it
_RANK_CUT = 1e-14  # of the largest singular value, below which only rounding is left


class Estimate(NamedTuple):
    """What GMRES has found so far."""

    solution: Tensor
    share: float
    """The residual, as a share of the right-hand side."""
    projection: Tensor
    """The matrix as the basis sees it."""


def basis_size(entries: int) -> int:
    """Return how many vectors of this length GMRES may keep."""
    return min(entries, _MOST_VECTORS, _BASIS_ENTRIES // entries)


def gmres(
    multiply: Callable[[Tensor], Tensor], target: Tensor, most: int, enough: float
) -> Iterator[Estimate]:
    """Solve A·x = target with up to ``most`` products, and no restart.

    It yields when the residual's share is 0.1, each time that the share has been squared since, and
    at the end, which comes early at the share ``enough``.
    """
    norm = length(target)
    if not 0 < norm < math.inf:
        return
    basis = target.new_empty(most + 1, len(target))
    torch.div(target, norm, out=basis[0])
    del target
    hessenberg = torch.zeros(most, most + 1, dtype=torch.float64, device="cpu")  # transposed
    # The vector that the Hessenberg matrix's columns are orthogonal to gives the residual.
    null, square, milestone = hessenberg.new_ones(most + 1), 1.0, _FIRST_MILESTONE
    for count in range(1, most + 1):
        known = basis[:count]
        product = multiply(basis[count - 1])
        column = known @ product
        product = torch.addmv(product, known.T, column, alpha=-1)
        again = known @ product  # a second pass restores the digits that the first has lost
        product.addmv_(known.T, again, alpha=-1)
        column, rest = (column + again).cpu().double(), length(product)
        if not math.isfinite(rest):
            return
        hessenberg[count - 1, :count], hessenberg[count - 1, count] = column, rest
        closed = rest <= _BREAKDOWN * torch.finfo(basis.dtype).eps * length(column)
        if not closed:
            torch.div(product, rest, out=basis[count])
            null[count] = entry = -torch.dot(column, null[:count]).item() / rest
            square += entry * entry
        last = closed or count == most or square * enough * enough >= 1
        if last or square * milestone * milestone >= 1:
            matrix, first = hessenberg[:count, : count + 1].T, hessenberg.new_zeros(count + 1, 1)
            first[0] = 1
            weights = torch.linalg.lstsq(matrix, first, rcond=_RANK_CUT).solution
            share = (matrix @ weights - first).norm().item()
            yield Estimate((norm * weights[:, 0]).to(known) @ known, share, matrix[:count])
            milestone = max(min(share, milestone) ** 2, _LARGEST_DROP * share)
        if last:
            return
