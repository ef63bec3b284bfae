"""Rotates a layer that is spread over processes, as under FSDP2."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._base import shards
from .layers import Entry, Held
from .parts import Names, Numbers, Single
from .tiles import Matrices


class ByRows(Single):
    """Each rank has some rows of the weight and of the variance, and works on their blocks.

    Where the border between two ranks cuts a block, they send each other its rows.
    """

    def __init__(self, layer: Held, first: int, names: Names) -> None:
        super().__init__(layer, first, names, False)
        axes: Any = self._axes
        self._rank, self._width = shards.row_ranks(self._param).rank(), axes.widths[0]
        # The rows of each rank. Those of the variance include the padding.
        self._plain, self._rotated = (
            shards.rows_of(self._param, n[0]) for n in (axes.sizes, axes.padded)
        )
        self._inward, self._outward = (
            self._slab(self._around(rows)[self._rank]) for rows in (self._rotated, self._plain)
        )
        # In the covariances, a block counts for the rank that has its first row.
        own = self._rotated[self._rank]
        self._counted = self._slab(slice(self._next_block(own.start), self._next_block(own.stop)))

    def observe(self, gradients: list[Tensor], numbers: Numbers) -> None:
        rows = self._fetched(self._gradient(gradients, None, numbers), self._plain, self._rotated)
        covariances = self.stacks[0].covariances
        news = [None if each is None else torch.zeros_like(each) for each in covariances]
        self._counted.observe(rows[self._counted.rows.start - self._inward.rows.start :], news)
        for covariance, new in zip(covariances, news, strict=True):
            if covariance is not None and new is not None:
                covariance.add_(shards.add_up_shards(new, *shards.spread(self._param)))

    def carry(self, overlaps: Sequence[Matrices]) -> None:
        for variance in (shards.local(self._entry[key]) for key in self._variances):
            blocks = self._fetched(variance, self._rotated, self._rotated)
            variance.copy_(self._kept(self._inward.carried(overlaps[0], blocks), self._rotated))

    def _rotation(self, at: int, shape: Sequence[int]) -> Entry:
        return {"rotate": self._rotate, "rotate_back": partial(self._rotate_back, shape)}

    def _rotate(self, x: Tensor) -> Tensor:
        slab, blocks = self._inward, self._fetched(x, self._plain, self._rotated)
        rotated = slab.rotate(slab.tiling.factors(self.stacks[0].bases), blocks)
        return self._kept(rotated, self._rotated)

    def _rotate_back(self, shape: Sequence[int], x: Tensor) -> Tensor:
        slab, blocks = self._outward, self._fetched(x, self._rotated, self._plain)
        factors = slab.tiling.factors(self.stacks[0].bases)
        return self._kept(slab.rotate_back(factors, (len(blocks), *shape[1:]), blocks), self._plain)

    def _fetched(self, x: Tensor, held: list[slice], wanted: list[slice]) -> Tensor:
        """Return the whole blocks around the ``wanted`` rows."""
        return shards.exchange_rows(x, held, self._around(wanted), self._param)

    def _kept(self, blocks: Tensor, rows: list[slice]) -> Tensor:
        """Return this rank's rows of the blocks around them."""
        own = rows[self._rank]
        return blocks[own.start % self._width :][: own.stop - own.start]

    def _around(self, rows: list[slice]) -> list[slice]:
        ends = ((each.start, self._next_block(each.stop), each.start < each.stop) for each in rows)
        return [slice(a - a % self._width if has_any else b, b) for a, b, has_any in ends]

    def _next_block(self, row: int) -> int:
        return row + -row % self._width


class Gathered(Single):
    """Each rank gathers the gradient, and has the whole variance.

    That serves tensor parallelism, and a subclass whose methods get the whole parameter.
    """

    def _rotation(self, at: int, shape: Sequence[int]) -> Entry:
        inner = super()._rotation(at, shards.real_shape(self._param))
        return {
            "rotate": lambda x: inner["rotate"](self._whole(x)),
            "rotate_back": lambda x: self._spread(inner["rotate_back"](x)),
        }

    def observe(self, gradients: list[Tensor], numbers: Numbers) -> None:
        gradient = self._whole(self._gradient(gradients, None, numbers))
        self._slabs[0].observe(gradient, self.stacks[0].covariances)

    def _whole(self, x: Tensor) -> Tensor:
        return shards.local(shards.whole_of(shards.local(x), self._param))

    def _spread(self, x: Tensor) -> Tensor:
        x = torch.view_as_complex(x.contiguous()) if self._param.is_complex() else x
        return self._own(shards.spread_like(x, self._param), None)
