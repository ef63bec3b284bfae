"""Linear algebra that the moves share."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from .run import length

_BASIS_ENTRIES, _MOST_VECTORS = 1 << 24, 500
_RUIZ_ROUNDS = 8
_SKEW = 4.0  # the logarithm of a ratio between two rows that is taken for a matter of units
_LARGEST_SPECTRUM = 512


class Estimate(NamedTuple):
    """What GMRES has found so far."""

    solution: Tensor
    share: float
    """The residual, as a share of the right-hand side."""
    projection: Tensor
    """The matrix as the basis sees it."""


def basis_size(entries: int) -> int:
    """How many vectors of this length GMRES may keep."""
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
    null, square, milestone = hessenberg.new_ones(most + 1), 1.0, 0.1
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
        closed = rest <= 100 * torch.finfo(basis.dtype).eps * length(column)
        if not closed:
            torch.div(product, rest, out=basis[count])
            null[count] = entry = -torch.dot(column, null[:count]).item() / rest
            square += entry * entry
        last = closed or count == most or square * enough * enough >= 1
        if last or square * milestone * milestone >= 1:
            matrix, first = hessenberg[:count, : count + 1].T, hessenberg.new_zeros(count + 1, 1)
            first[0] = 1
            weights = torch.linalg.lstsq(matrix, first, rcond=1e-14).solution
            share = (matrix @ weights - first).norm().item()
            yield Estimate((norm * weights[:, 0]).to(known) @ known, share, matrix[:count])
            milestone = max(min(share, milestone) ** 2, 1e-3 * share)
        if last:
            return


def repels(matrices: Tensor, error: float) -> Tensor:
    """Whether each Jacobian has an eigenvalue that would drive FEG away, beyond its ``error``.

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


def equilibrate(sizes: Tensor, border: Tensor) -> Tensor:
    """A scale d for each matrix of magnitudes, so that no row of d·sizes·d is small or above one.

    A least-squares fit of the logarithms comes first, since its result does not depend on the units
    (Curtis and Reid). It includes ``border``, the size of each entry of G: that settles the balance
    of two players, to which the matrix of a linear program is blind. Ruiz's rounds finish.
    """
    sizes = torch.maximum(sizes, sizes.mT)
    logs = torch.nn.functional.pad(sizes, (0, 1, 0, 1))
    logs[:, -1, :-1] = logs[:, :-1, -1] = border
    scale = _fit_pairs(logs.log_().neg_(), 1)[:, :-1].exp()
    for _ in range(_RUIZ_ROUNDS):
        largest = torch.mul(sizes, scale[:, None], out=logs[:, :-1, :-1]).amax(-1) * scale
        scale = scale / torch.where(largest > 0, largest, 1).sqrt()
    return scale


def row_factors(sizes: Tensor) -> Tensor:
    """Factors for the rows that make each matrix of magnitudes nearly symmetric, if it is far off.

    A solution stays one when a player's loss is multiplied by a number. A monotone game does not.
    """
    ratios = (sizes.mT / sizes).log_()
    if not (ratios.nan_to_num(0, 0, 0).abs() > _SKEW).any():
        return torch.ones_like(sizes[:, 0])
    logs = _fit_pairs(ratios, -1)
    spread = logs.amax(-1, keepdim=True) - logs.amin(-1, keepdim=True)
    return (logs * (spread > _SKEW)).exp()


def _fit_pairs(targets: Tensor, sign: int) -> Tensor:
    """The x for which x_i + sign·x_j is nearest to the finite targets, which are overwritten."""
    links = targets.isfinite().to(targets.dtype)
    counts, sums = links.sum(-1), targets.nan_to_num_(0, 0, 0).sum(-1)
    links.mul_(sign).diagonal(dim1=-2, dim2=-1).add_(counts + 1e-6)
    return torch.linalg.solve(links, sums)
