"""Where a large Jacobian has entries, by group testing, and which columns can share a probe.

The columns are shuffled and cut into blocks. A row that stays as it is while some blocks move has
no entry in them. The blocks that are left are cut finer, until each is one column.
"""

import math

import numpy as np
import torch
from scipy import sparse
from torch import Tensor

from ..games.space import Point
from ..run import Run
from .layout import Sparsity
from .sparse_lu import SparsePattern

_SPLIT, _ROUNDS = 4, 3  # the parts into which a block is cut, and the tests of each part
_ROOM = 1.5  # probes in a round, over the blocks of a row. A test then clears half the empty ones.
_DENSE = 2 / 3  # of the first blocks. A row with entries in more is read from its column.
_PROBE_SIZE = 0.01  # of the typical size
_GLANCE = 8  # probes that show a Jacobian to be dense throughout
_MOST_ENTRIES = 1 << 23  # of a Jacobian, of which the model holds some twenty copies


class Search:
    """Begins with one probe for each of so many blocks, which tells what the rest will cost.

    Attributes:
        cost: About the evaluations of `finish` and of one Jacobian. Infinite if G is not sparse.
    """

    def __init__(self, run: Run, point: Point, blocks: int) -> None:
        self._run, self._size, space = run, len(point.z), run.space
        self._random = np.random.default_rng(0)
        self._rank = self._random.permutation(self._size)
        # At a random point, since a product of two variables hides where either is zero.
        typical = _PROBE_SIZE * space.typical(point.z, run.scaling.scale)
        self._base = space.retract(point.z + space.inward_move(point.z, typical))
        self._base = space.inward(self._base, 1.0)
        self._moved = self._base + space.nudge(self._base, typical * (2 + space.noise()))[0]
        self._at_base = run.evaluate(space.retract(self._base))
        self._blocks = min(blocks, self._size)
        self.cost = self._first_blocks() if self._at_base.isfinite().all() else math.inf

    def finish(self) -> Sparsity | None:
        """Return the pattern, with a colour for each column."""
        rows, blocks, count = self._rows, self._found, self._blocks
        while count < self._size:
            probes = self._probes(rows)
            rows, count = rows.repeat(_SPLIT), count * _SPLIT
            blocks = (_SPLIT * blocks[:, None] + np.arange(_SPLIT)).ravel()
            for _ in range(_ROUNDS):
                buckets = self._random.integers(probes, size=count)
                kept = self._test(buckets[self._block_of(count)], rows, buckets[blocks])
                rows, blocks = rows[kept], blocks[kept]
            if len(rows) > _MOST_ENTRIES:
                return None
        column_of = np.full(count, -1)
        column_of[self._block_of(count)] = np.arange(self._size)
        rows, columns = (each[column_of[blocks] >= 0] for each in (rows, column_of[blocks]))
        if self._blocks < self._size:  # no two columns of a row share a colour, so this is exact
            colours = _colour(rows, columns, self._size)
            kept = self._test(colours, rows, colours[columns])
            rows, columns = rows[kept], columns[kept]
        return self._completed(rows, columns)

    def _first_blocks(self) -> float:
        block_of, hits, most = self._block_of(self._blocks), [], _DENSE * self._blocks
        for block in range(self._blocks):
            hits.append(np.flatnonzero(self._changes(block_of == block)))
            entries = sum(map(len, hits))
            is_dense = block == _GLANCE and entries > _DENSE * len(hits) * self._size
            if is_dense or entries > _MOST_ENTRIES:
                return math.inf
        rows, blocks = np.concatenate(hits), np.arange(self._blocks).repeat(list(map(len, hits)))
        # With a block for each column, nothing is left to find.
        is_exact = self._blocks == self._size
        self._is_dense = np.bincount(rows, minlength=self._size) > (math.inf if is_exact else most)
        self._rows, self._found = rows[~self._is_dense[rows]], blocks[~self._is_dense[rows]]
        if self._is_dense.sum() > self._size / 2:
            return math.inf
        levels = math.ceil(math.log(self._size / self._blocks, _SPLIT))
        return (_ROUNDS * levels + 2) * self._probes(self._rows) + int(self._is_dense.sum())

    def _completed(self, rows: np.ndarray, columns: np.ndarray) -> Sparsity | None:
        """Close the pattern over each simplex, and probe the column of each dense row alone."""
        size, dense = self._size, np.flatnonzero(self._is_dense)
        labels = self._run.space.linked().cpu().numpy()
        linked = sparse.csr_array((np.ones(size), (np.arange(size), labels)))
        between = sparse.csr_array((np.ones(len(rows)), (labels[rows], labels[columns])))
        between.resize(linked.shape[1], linked.shape[1])
        sizes = np.bincount(labels)
        if sizes @ (between.sign() @ sizes) + len(dense) ** 2 > _MOST_ENTRIES:
            return None
        rows, columns = (linked @ between @ linked.T).nonzero()
        rows, columns = rows[~self._is_dense[rows]], columns[~self._is_dense[rows]]
        shared = ~self._is_dense[columns]
        colours = _colour(rows[shared], columns[shared], size)
        colours[dense] = colours.max() + 1 + np.arange(len(dense))
        rows = np.concatenate([rows, dense.repeat(len(dense))])
        columns = np.concatenate([columns, np.tile(dense, len(dense))])
        return Sparsity._make([*map(_tensor, (rows, columns, colours, dense)), SparsePattern])

    def _block_of(self, count: int) -> np.ndarray:
        return self._rank * count // self._size

    def _probes(self, rows: np.ndarray) -> int:
        return math.ceil(_ROOM * max(2, np.bincount(rows, minlength=1).max()))

    def _test(self, bucket_of: np.ndarray, rows: np.ndarray, buckets: np.ndarray) -> np.ndarray:
        """Move the columns of one bucket at a time. Whether each row changes with its bucket."""
        kept, order = np.zeros(len(rows), bool), np.argsort(buckets, kind="stable")
        for bucket, some in enumerate(np.split(order, np.bincount(buckets).cumsum()[:-1])):
            if len(some):
                kept[some] = self._changes(bucket_of == bucket)[rows[some]]
        return kept

    def _changes(self, is_moved: np.ndarray) -> np.ndarray:
        z = self._moved.where(torch.from_numpy(is_moved).to(self._moved.device), self._base)
        return (self._run.evaluate(self._run.space.retract(z)) != self._at_base).cpu().numpy()


def _colour(rows: np.ndarray, columns: np.ndarray, size: int) -> np.ndarray:
    """Give each column the first colour that none of its rows has yet (Curtis, Powell and Reid)."""
    by_column = sparse.csc_array((np.ones(len(rows)), (rows, columns)), (size, size))
    starts, entries = by_column.indptr.tolist(), by_column.indices.tolist()
    used, colours = [0] * size, np.zeros(size, np.int64)  # a bit for each colour of a row
    for column in range(size):
        own, taken = entries[starts[column] : starts[column + 1]], 0
        for row in own:
            taken |= used[row]
        first_free = ~taken & (taken + 1)
        for row in own:
            used[row] |= first_free
        colours[column] = first_free.bit_length() - 1
    return colours


def _tensor(indices: np.ndarray) -> Tensor:
    return torch.from_numpy(indices.astype(np.int64))
