"""Multiplies each axis of some weights by a block-diagonal matrix, in a few matrix products.

A tile is a block of outputs by a block of inputs, with the whole kernel. The product for the
outputs leaves each tile in one piece of memory. From there on, all layers whose blocks have equal
widths share one product for each axis, whatever their shapes, and nothing is copied in between.

    a weight     (block, output, block, input, kernel)
    rotated      (block, block, kernel, output, input)
"""

import math
from collections.abc import Sequence
from itertools import accumulate, groupby
from operator import itemgetter
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base.lists import integers
from . import rule
from .blocks import Axes

Matrices = Sequence[Tensor | None]
"""A block-diagonal matrix for each of the three axes, or None for an axis that is left alone."""
Factors = Sequence[Sequence[Any]]
"""For each stage, the blocks that each of its products takes."""


class Stage(NamedTuple):
    """The products for one axis."""

    axis: int
    leads: tuple[bool, bool]  # whether the axis comes first in a tile or last, before and after
    shapes: list[tuple[int, int, int]]  # of each product: its tiles, their width, and the rest
    tiles: list[int]  # in each product
    entries: list[int]  # likewise
    blocks: slice  # of the matrix, which these weights use
    owners: Tensor | None  # each tile's block, unless each has one of its own


def kind_of(axes: Axes) -> tuple[Any, ...]:
    """Return what the layers of a `Tiling` have in common."""
    return axes.widths, axes.sizes[2], _is_table(axes)


class Tiling:
    """The plan of the products for layers of one kind, which follow each other in one vector."""

    def __init__(self, layers: Sequence[Axes], device: torch.device, first_row: int = 0) -> None:
        rotated = [axis for axis, width in enumerate(layers[0].widths) if width > 1]
        self._stages = [_stage(layers, axis, device, first_row) for axis in rotated]

    def factors(self, matrices: Matrices) -> Factors:
        """Pick out each tile's block of each matrix."""
        factors = []
        for stage, own in zip(self._stages, self._own(matrices), strict=True):
            if stage.owners is not None:
                tiles = len(stage.owners), -1, -1
                own = own.expand(tiles) if len(own) == 1 else own.index_select(0, stage.owners)
            factors.append(_split(own, stage.tiles))
        return factors

    def rotate(self, x: Tensor, factors: Factors, out: Tensor) -> None:
        """Write the coordinates in some bases into ``out``. Both tensors are vectors."""
        self._walk(x, list(zip(self._stages, factors, strict=True)), out, False)

    def rotate_back(self, x: Tensor, factors: Factors, out: Tensor) -> None:
        """Undo `rotate`."""
        self._walk(x, list(zip(self._stages, factors, strict=True))[::-1], out, True)

    def carry(self, x: Tensor, factors: Factors, out: Tensor) -> None:
        """Multiply as `rotate` does, where ``x`` is in the order of tiles already."""
        unrotated = torch.empty_like(x)
        self.rotate_back(x, [[None] * len(each) for each in factors], unrotated)
        self.rotate(unrotated, factors, out)

    def observe(self, gradient: Tensor, covariances: Matrices) -> None:
        """Add a gradient, which is a vector, to the covariances."""
        for stage, own in zip(self._stages, self._own(covariances), strict=True):
            x, first = gradient, self._stages[0]
            if stage.axis == 2:  # The kernel comes last in a weight, whose rows may go to any tile.
                stage = stage._replace(leads=(False, False))
            elif stage is not first:
                x = torch.empty_like(gradient)
                self._walk(gradient, [(first, [None] * len(first.tiles))], x, False)
            for columns, total in zip(_views(x, stage, 0), _split(own, stage.tiles), strict=True):
                total.add_(_for_each_block(rule.observed(columns), stage.owners, len(own)))

    def _own(self, matrices: Any) -> list[Tensor]:
        return [matrices[stage.axis][stage.blocks] for stage in self._stages]

    def _walk(self, x: Tensor, stages: list[Any], out: Tensor, goes_back: bool) -> None:
        """Take some stages in turn. A factor of None only changes the order of the entries."""
        if not stages:
            out.copy_(x)
        for place, (stage, factors) in enumerate(stages, 1):
            target = out if place == len(stages) else torch.empty_like(x)
            views = _views(x, stage, goes_back), _views(target, stage, not goes_back)
            for columns, result, factor in zip(*views, factors, strict=True):
                if factor is None:
                    result.copy_(columns)
                elif stage.leads[not goes_back]:
                    torch.bmm(factor if goes_back else factor.mT, columns.mT, out=result.mT)
                else:
                    torch.bmm(columns, factor.mT if goes_back else factor, out=result)
            x = target


def _is_table(axes: Axes) -> bool:
    """A thin table's rows are left alone. Its columns are then one block, and it is one tile."""
    return axes.widths[0] == 1 and axes.sizes[0] > 1


def _stage(layers: Sequence[Axes], axis: int, device: torch.device, first_row: int) -> Stage:
    widths, is_table = layers[0].widths, _is_table(layers[0])
    counts = [axes.padded[axis] // widths[axis] for axes in layers]
    shapes, owners = [], []
    for axes, count, start in zip(layers, counts, accumulate([0, *counts]), strict=False):
        (rows, inputs, kernel), width = axes.padded, widths[axis]
        if axis == 0 or is_table:
            tiles, rest = count, rows if is_table else inputs * kernel
        else:
            tiles = rows // widths[0] * (inputs // widths[1])
            rest = widths[0] * widths[1] * kernel // width
        shapes.append((rest, tiles))
        owners += [start + tile % count for tile in range(tiles)]
    runs = [
        (sum(n for _, n in run), widths[axis], rest) for rest, run in groupby(shapes, itemgetter(0))
    ]
    first = first_row // widths[0] if axis == 0 else 0
    index = None if len(owners) == sum(counts) else integers(owners, device)
    leads = not is_table, axis == 2
    sizes = [tiles for tiles, _, _ in runs], list(map(math.prod, runs))
    return Stage(axis, leads, runs, *sizes, slice(first, first + sum(counts)), index)


def _views(x: Tensor, stage: Stage, is_after: int) -> list[Tensor]:
    """Return each product's part of a vector, with a column for each coordinate of a block."""
    parts = zip(_split(x, stage.entries), stage.shapes, strict=True)
    if stage.leads[is_after]:
        return [part.view(shape).mT for part, shape in parts]
    return [part.view(tiles, rest, width) for part, (tiles, width, rest) in parts]


def _split(x: Tensor, sizes: list[int]) -> Sequence[Tensor]:
    return x.split_with_sizes(sizes) if sizes[1:] else [x]


def _for_each_block(tiles: Tensor, owners: Tensor | None, blocks: int) -> Tensor:
    """Add up each block's tiles. CUDA's `index_add_` has no fixed order, which parts replicas."""
    if owners is None:
        return tiles
    members = torch.arange(blocks, device=owners.device).unsqueeze(1) == owners
    return members.to(tiles.dtype).mm(tiles.flatten(1)).view(blocks, *tiles.shape[1:])
