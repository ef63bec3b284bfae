"""The algebra of one sparse matrix, by SciPy's SuperLU.

A small shift of the diagonal spares a monotone matrix all pivoting, so the fill of a minimum-degree
order is known in advance.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.sparse import csgraph, linalg
from torch import Tensor

from .pattern import Matrices, OutOfMemory, Pattern

# With a shifted diagonal a monotone matrix needs no pivoting, so its fill can be foreseen. The
# least shift keeps the most digits of a nearly singular matrix, and the largest is always stable.
_SHIFTS = (1e-11, 1e-9, 1e-7)
_UNSTABLE = 1e-3  # the share of a vector that the factors miss
_NO_PIVOTING: dict[str, Any] = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
_MOST_REFINEMENTS = 10  # each at least halves the error
_CUTS = 16  # of the order, at which the fill is measured
_CROWDED = 3  # a row with more than this many times √n entries goes last
MOST_WORK = 1e11  # of a factorisation, in operations. It then takes about a gigabyte.


class SparsePattern(Pattern):
    """A pattern with an order of elimination.

    Attributes:
        work: About the operations of one factorisation.
    """

    def __init__(self, size: int, rows: Tensor, columns: Tensor) -> None:
        super().__init__(size, rows, columns)
        numbers = np.arange(1, len(self.rows) + 1)
        slots = sparse.csr_array((numbers, (self.rows.numpy(), self.columns.numpy())), (size, size))
        graph = (slots > 0).astype(float)
        # Minimum degree gives less fill, but takes minutes to find where there is much.
        for method in ("COLAMD", "MMD_AT_PLUS_A"):
            self.order = elimination_order(graph, method)
            self.work = _work(graph[self.order][:, self.order])
            if self.work > MOST_WORK:
                break
        self._ordered = slots[self.order][:, self.order].tocsc()

    def matrices(self, entries: Tensor) -> Matrices:
        return _Sparse(self, entries)

    def ordered(self, entries: Tensor) -> Any:
        """Return the matrix in the order of elimination."""
        like = self._ordered
        return sparse.csc_array((entries[0].numpy()[like.data - 1], like.indices, like.indptr))


class _Sparse:
    def __init__(self, pattern: SparsePattern, entries: Tensor) -> None:
        self._pattern, self._entries, self._shifts = pattern, entries, list(_SHIFTS)

    def times(self, vectors: Tensor) -> Tensor:
        return self._pattern.times(self._entries, vectors)

    def solver(self, diagonal: Tensor) -> Callable[[Tensor], Tensor]:
        pattern = self._pattern
        matrix = pattern.ordered(self._entries.index_add(1, pattern.diagonal, diagonal))
        factors = factorise(matrix, self._shifts[0])
        while len(self._shifts) > 1 and not _is_stable(matrix, self._shifts[0], factors):
            del self._shifts[0]
            factors = factorise(matrix, self._shifts[0])

        def solve(vectors: Tensor) -> Tensor:
            solution = np.full(pattern.size, math.nan)
            if factors is not None:
                solution[pattern.order] = _refined(
                    matrix, factors, vectors[0].numpy()[pattern.order]
                )
            return torch.from_numpy(solution)[None]

        return solve

    def has_unstable_eigenvalue(self, width: int, error: float) -> Tensor:
        """Tell whether it is not monotone: its symmetric part then has a negative pivot."""
        pattern, entries = self._pattern, self._entries
        margin = error * pattern.row_sums(entries.abs()).max().item() + _SHIFTS[0]
        factors = factorise(pattern.ordered((entries + entries[:, pattern.mirror]) / 2), margin)
        return torch.tensor([factors is None or bool(factors.U.diagonal().min() < 0)], device="cpu")


def factorise(matrix: Any, shift: float) -> Any:
    """Return the LU factors of the matrix with a shifted diagonal, or None if that is singular."""
    shifted = matrix + shift * sparse.eye_array(matrix.shape[0], format="csc")
    try:
        return _superlu(linalg.splu, shifted, permc_spec="NATURAL")
    except RuntimeError:
        return None


def _is_stable(matrix: Any, shift: float, factors: Any) -> bool:
    if factors is None:
        return False
    solution = factors.solve(np.ones(matrix.shape[0]))
    return bool(abs(matrix @ solution + shift * solution - 1).max() < _UNSTABLE)


def _refined(matrix: Any, factors: Any, target: np.ndarray) -> np.ndarray:
    """Iterative refinement takes the shift out again, for as long as that helps."""
    solution = factors.solve(target)
    rest = target - matrix @ solution
    for _ in range(_MOST_REFINEMENTS):
        better = solution + factors.solve(rest)
        left = target - matrix @ better
        if not abs(left).max() < abs(rest).max() / 2:
            break
        solution, rest = better, left
    return solution


def elimination_order(graph: Any, method: str) -> np.ndarray:
    """Return an order with little fill. SciPy shows one only with factors, so drop all entries."""
    size = graph.shape[0]
    is_crowded = np.diff(graph.indptr) > _CROWDED * math.sqrt(size)
    if is_crowded.all():
        return np.arange(size)
    rest = np.flatnonzero(~is_crowded)
    dominant = graph[rest][:, rest] + size * sparse.eye_array(len(rest))
    factors = _superlu(linalg.spilu, dominant, drop_tol=1, fill_factor=1, permc_spec=method)
    return np.concatenate([rest[np.argsort(factors.perm_c)], np.flatnonzero(is_crowded)])


def _work(graph: Any) -> float:
    """Estimate the operations of a factorisation, from the dense blocks that elimination leaves."""
    size, most = graph.shape[0], 0.0
    for done in size - np.geomspace(1, size - 1, _CUTS).astype(int):
        _, parts = csgraph.connected_components(graph[:done, :done], directed=False)
        members = sparse.csr_array((np.ones(done), (parts, np.arange(done))))
        neighbours = np.diff((members @ graph[:done, done:]).indptr).astype(float)
        # Small parts share their neighbours, which cannot be more than what is left.
        most = max(most, min((neighbours**3).sum(), float(size - done) ** 3))
    return most


def _superlu(function: Callable[..., Any], matrix: Any, **options: Any) -> Any:
    """Call one of its factorisations, with 32-bit indices, since older SciPy takes no others."""
    matrix = matrix.tocsc()
    matrix.indices, matrix.indptr = matrix.indices.astype(np.intc), matrix.indptr.astype(np.intc)
    try:
        return function(matrix, **options, **_NO_PIVOTING)
    except (MemoryError, RuntimeError, SystemError) as error:
        if "singular" in str(error):
            raise
        raise OutOfMemory from error  # SuperLU reports a failed allocation as any of the three.
