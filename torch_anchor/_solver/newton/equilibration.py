"""Row and column scalings for a batch of matrices of magnitudes."""

import torch
from torch import Tensor

from .pattern import Pattern

_RUIZ_ROUNDS = 8  # each halves the logarithm of a row's error
_SKEW = 4.0  # the logarithm of a ratio between two rows that is taken for a matter of units
_RIDGE = 1e-6  # settles the logarithms that the fit leaves open


def equilibrate(pattern: Pattern, sizes: Tensor, border: Tensor) -> Tensor:
    """Return a scale d for each matrix, so that no row of d·sizes·d is small or above one.

    A least-squares fit of the logarithms comes first, since its result does not depend on the units
    (Curtis and Reid). It includes ``border``, the size of each entry of G: that settles the balance
    of two players, to which the matrix of a linear program is blind. Ruiz's rounds finish.
    """
    sizes = torch.maximum(sizes, sizes[:, pattern.mirror])
    (links, targets), (ties, own) = _known(-sizes.log()), _known(-border.log())
    solve = pattern.matrices(links).solver(pattern.row_sums(links) + ties + _RIDGE)
    # The border is one more row and column, which would be full. So it is eliminated by hand.
    free, pulled = solve(pattern.row_sums(targets) + own), solve(ties)
    last = (own - ties * free).sum(-1) / ((ties - ties * pulled).sum(-1) + _RIDGE)
    scale = (free - last[:, None] * pulled).nan_to_num(0).exp()  # an iteration may fail
    for _ in range(_RUIZ_ROUNDS):
        largest = pattern.row_maxima(sizes * scale.index_select(1, pattern.columns)) * scale
        scale = scale / torch.where(largest > 0, largest, 1).sqrt()
    return scale


def row_factors(pattern: Pattern, sizes: Tensor) -> Tensor:
    """Return factors for the rows that make each matrix nearly symmetric, if it is far off.

    A solution stays one when a player's loss is multiplied by a number. A monotone game does not.
    """
    links, ratios = _known((sizes[:, pattern.mirror] / sizes).log_())
    if not (ratios.abs() > _SKEW).any():
        return sizes.new_ones(len(sizes), pattern.size)
    solve = pattern.matrices(-links).solver(pattern.row_sums(links) + _RIDGE)
    logs = solve(pattern.row_sums(ratios)).nan_to_num(0)
    spread = logs.amax(-1, keepdim=True) - logs.amin(-1, keepdim=True)
    return (logs * (spread > _SKEW)).exp()


def _known(logs: Tensor) -> tuple[Tensor, Tensor]:
    """Return a mask of the finite logarithms, and the logarithms with zeros elsewhere."""
    return logs.isfinite().to(logs.dtype), logs.nan_to_num(0, 0, 0)
