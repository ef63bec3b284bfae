"""The algebra of a sparse matrix whose factors would fill in: BiCGStab over those of a part of it.

The part is a spanning forest of the strongest entries, and so many loops as leave it cheap.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph, linalg
from torch import Tensor

from .pattern import Matrices, Pattern
from .sparse_lu import elimination_order, factorise

_LOOPS = 1500  # each adds about half a row to a dense block of the factors
_SHIFT = 1e-9  # of the diagonal, which bounds the condition number
_ACCURACY, _USELESS = 1e-4, 1e-2  # shares of a vector that a solution misses
_MOST_ITERATIONS = 300  # a random QP of 20,000 variables needs about 200
_SWEEPS = 40  # of the pivots' estimate
_NEGLIGIBLE = 1e-14  # of a sum, which a subtraction cannot resolve


class IterativePattern(Pattern):
    solves_exactly = False

    def matrices(self, entries: Tensor) -> Matrices:
        return _Iterative(self, entries)

    def matrix(self, entries: np.ndarray, slots: Any = slice(None)) -> Any:
        places = (each.numpy()[slots].astype(np.intc) for each in (self.rows, self.columns))
        return sparse.csr_array((entries[slots], tuple(places)), (self.size, self.size))


class _Iterative:
    def __init__(self, pattern: IterativePattern, entries: Tensor) -> None:
        self._pattern, self._entries = pattern, entries

    def times(self, vectors: Tensor) -> Tensor:
        return self._pattern.times(self._entries, vectors)

    def solver(self, diagonal: Tensor) -> Callable[[Tensor], Tensor]:
        pattern, added = self._pattern, diagonal + _SHIFT
        entries = self._entries.index_add(1, pattern.diagonal, added)[0].numpy()
        pivots, shares = _pivots(pattern, entries)
        scale = pivots**-0.5
        entries = entries * scale[pattern.rows.numpy()] * scale[pattern.columns.numpy()]
        matrix, inverse = pattern.matrix(entries), _rough_inverse(pattern, entries, shares)

        def solve(vectors: Tensor) -> Tensor:
            target = scale * vectors[0].numpy()
            if inverse is None or not 0 < (size := np.linalg.norm(target)) < math.inf:
                return vectors * (math.nan if vectors.any() else 0)
            target /= size
            solution, _ = linalg.bicgstab(
                matrix, target, rtol=_ACCURACY, maxiter=_MOST_ITERATIONS, M=inverse
            )
            rest = target - matrix @ solution
            # An entry on its bound has a huge diagonal, and so no weight in the norm above.
            solution += rest * added[0].numpy() / pivots
            solution *= size if np.linalg.norm(rest) < _USELESS else math.nan
            return torch.from_numpy(scale * solution)[None]

        return solve

    def has_unstable_eigenvalue(self, width: int, error: float) -> Tensor:
        """Test monotonicity by Lanczos' method. The shift makes its accuracy absolute."""
        pattern, entries = self._pattern, self._entries
        symmetric = (entries + entries[:, pattern.mirror]) / 2
        size, lowest = pattern.row_sums(entries.abs()).max().item(), 0.0
        if symmetric.abs().max() > error * size:
            shifted = pattern.matrix(symmetric[0].numpy()) + size * sparse.eye_array(pattern.size)
            start = np.random.default_rng(0).normal(size=pattern.size)
            try:
                lowest = linalg.eigsh(shifted, 1, which="SA", v0=start, tol=error)[0].item() - size
            except (
                linalg.ArpackError
            ):  # It has not converged, so a Newton step is not known to be safe.
                lowest = -math.inf
        return torch.tensor([lowest < -error * size], device="cpu")


def _pivots(pattern: Pattern, entries: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Estimate the pivot of each row if it came last, and each entry's share in that pivot.

    This is belief propagation on the diagonal and the skew part, which is exact for a tree.
    """
    mirror, own = pattern.mirror.numpy(), np.maximum(entries[pattern.diagonal.numpy()], _SHIFT)
    squares = ((entries - entries[mirror]) / 2) ** 2
    skew = np.flatnonzero(squares)
    rows, back = pattern.rows.numpy()[skew], (np.cumsum(squares != 0) - 1)[mirror[skew]]
    squares, least = squares[skew], own[rows]
    parts = squares / np.maximum(least, 1)[back]
    for _ in range(_SWEEPS):
        whole = (own + np.bincount(rows, parts, pattern.size))[rows]
        without = np.maximum(whole - parts, least + _NEGLIGIBLE * whole)
        parts = np.sqrt(parts * squares / without[back])
    pivots, shares = own + np.bincount(rows, parts, pattern.size), np.zeros_like(entries)
    shares[skew] = parts / pivots[rows]
    return pivots, shares


def _rough_inverse(pattern: IterativePattern, entries: np.ndarray, shares: np.ndarray) -> Any:
    """Return a preconditioner for a matrix whose pivots are one, or None if it is singular."""
    rows, columns, mirror = (x.numpy() for x in (pattern.rows, pattern.columns, pattern.mirror))
    symmetric = (entries + entries[mirror]) / 2
    strength = np.sqrt(shares) + abs(symmetric)
    links = np.flatnonzero((rows < columns) & (strength > 0))
    links = links[np.argsort(-strength[links])]
    ranks = np.zeros_like(entries)
    ranks[links] = np.arange(1, len(links) + 1)
    forest = csgraph.minimum_spanning_tree(pattern.matrix(ranks, links)).data.astype(int) - 1
    dropped = np.delete(links, forest)[_LOOPS:]
    kept = np.ones(len(entries), bool)
    kept[dropped] = kept[mirror[dropped]] = False
    # Weak entries of mixed signs add up as their squares do.
    lost = shares + symmetric**2 / strength[dropped].max(initial=_NEGLIGIBLE)
    stand_in = sparse.diags_array(np.bincount(rows, lost * ~kept, pattern.size))
    part = pattern.matrix(entries, kept & ((strength > 0) | (rows == columns))) + stand_in
    order = elimination_order(abs(part).sign(), "MMD_AT_PLUS_A")
    factors, places = factorise(part[order][:, order], _NEGLIGIBLE), np.argsort(order)
    return factors and linalg.LinearOperator(
        part.shape, lambda vector: factors.solve(vector[order])[places], dtype=float
    )
