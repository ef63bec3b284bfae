"""Hands layers to the rule. A large one goes in slabs, so on a CPU the work stays in the cache."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._average.ema import AVERAGE
from .._base import shards
from .._base.buffers import REMAINDER
from .._base.lists import slabs
from . import blocks
from .blocks import Axes
from .layers import Entry, Held
from .stacks import Stack
from .tiles import Factors, Matrices, Tiling

Piece = tuple[Tensor, Tensor, Entry]
"""Weights, their gradient and their state, which has the fields of `rule.Layer`."""


class Names(NamedTuple):
    """The keys of the buffers in a parameter's state, by their fields in `rule.Layer`."""

    variance: str = "variance"
    largest_variance: str = "largest_variance"
    momentum: str = "momentum"
    anchor_offset: str = "anchor_offset"
    average: str = AVERAGE
    remainder: str = REMAINDER


class Numbers(NamedTuple):
    """The fields of `rule.Layer` that have one number for each layer. The counts come first."""

    names: Sequence[str]
    table: Tensor  # a row for each name, and a column for each layer of the batch
    all_count: bool  # if that is known without a wait

    @property
    def counts(self) -> Tensor:
        """The first row."""
        return self.table.select(0, 0)


class Part:
    """Some layers of a batch, which follow each other from its layer number ``first``."""

    stacks: list[Stack]

    def pieces(self, gradients: list[Tensor], numbers: Numbers) -> Iterator[Piece]:
        """Yield what the rule is to work on. A gradient that does not count becomes zeros."""
        raise NotImplementedError

    def observe(self, gradients: list[Tensor], numbers: Numbers) -> None:
        """Add the gradients to the covariances."""
        raise NotImplementedError

    def carry(self, overlaps: Sequence[Matrices]) -> None:
        """Carry the variances into the new bases."""
        raise NotImplementedError


class Slab:
    """Whole blocks of a layer's rows, and their rotation."""

    def __init__(self, axes: Axes, rows: slice, device: torch.device) -> None:
        self.rows, self._axes = rows, axes
        height = min(rows.stop, axes.padded[0]) - rows.start
        self._shape = height, *axes.rotated_shape[1:]
        self.tiling = Tiling([axes._replace(padded=(height, *axes.padded[1:]))], device, rows.start)

    def rotate(self, factors: Factors, x: Tensor) -> Tensor:
        """Return the coordinates of these rows of a tensor like the weight."""
        return self._result(self.tiling.rotate, blocks.padded(x, self._axes), factors)

    def rotate_back(self, factors: Factors, shape: Sequence[int], x: Tensor) -> Tensor:
        """Undo `rotate` for rows of this shape."""
        return blocks.cropped(self._result(self.tiling.rotate_back, x, factors), self._axes, shape)

    def carried(self, overlaps: Matrices, variance: Tensor) -> Tensor:
        """Return these rows of a variance in the new bases."""
        return self._result(self.tiling.carry, variance, self.tiling.factors(overlaps))

    def observe(self, gradient: Tensor, covariances: Matrices) -> None:
        """Add these rows of a gradient to the covariances."""
        self.tiling.observe(blocks.padded(gradient, self._axes).reshape(-1), covariances)

    def _result(self, method: Callable[..., None], x: Tensor, factors: Factors) -> Tensor:
        result = x.new_empty(self._shape)
        method(x.reshape(-1), factors, result.view(-1))
        return result


class Single(Part):
    """One layer, in its own memory. Unless it must stay whole, it is cut into slabs."""

    def __init__(self, layer: Held, first: int, names: Names, stays_whole: bool) -> None:
        (self._param, self._entry, self._axes), self._place = layer, first
        self._stays_whole = stays_whole
        self._names = {field: key for field, key in names._asdict().items() if key in self._entry}
        self._variances = [key for field, key in self._names.items() if "variance" in field]
        self.stacks = [Stack([self._entry], first)] if self._axes else []
        width = self._axes.widths[0] if self._axes else 1
        is_cut = not (stays_whole or (self._axes and shards.is_sharded(self._param)))
        self._cuts = slabs(shards.local(self._param), width) if is_cut else [None]
        self._slabs = [self._slab(rows) for rows in self._cuts] if self._axes else []

    def pieces(self, gradients: list[Tensor], numbers: Numbers) -> Iterator[Piece]:
        scalars = dict(
            zip(numbers.names, numbers.table.select(1, self._place).unbind(), strict=True)
        )
        for at, rows in enumerate(self._cuts):
            weights = self._own(self._param, rows)
            state = {field: self._own(self._entry[key], rows) for field, key in self._names.items()}
            rotation = self._rotation(at, weights.shape) if self._axes else NO_ROTATION
            gradient = self._gradient(gradients, rows, numbers)
            yield weights, gradient, self._entry | state | scalars | rotation

    def observe(self, gradients: list[Tensor], numbers: Numbers) -> None:
        for rows, slab in zip(self._cuts, self._slabs, strict=False):
            slab.observe(self._gradient(gradients, rows, numbers), self.stacks[0].covariances)

    def carry(self, overlaps: Sequence[Matrices]) -> None:
        for slab in self._slabs:
            for variance in (self._entry[key][slab.rows] for key in self._variances):
                variance.copy_(slab.carried(overlaps[0], variance))

    def _slab(self, rows: slice | None) -> Slab:
        axes: Any = self._axes
        return Slab(axes, rows or slice(0, axes.padded[0]), self._param.device)

    def _rotation(self, at: int, shape: Sequence[int]) -> Entry:
        slab = self._slabs[at]
        factors = slab.tiling.factors(self.stacks[0].bases)
        back = partial(slab.rotate_back, factors, shape)
        return {"rotate": partial(slab.rotate, factors), "rotate_back": back}

    def _own(self, x: Tensor, rows: slice | None) -> Tensor:
        x = x if self._stays_whole and shards.is_sharded(x) else shards.local(x)
        return x if rows is None else x[rows]

    def _gradient(self, gradients: list[Tensor], rows: slice | None, numbers: Numbers) -> Tensor:
        gradient = self._own(gradients[self._place], rows).to(numbers.table.dtype)
        if numbers.all_count:
            return gradient
        return gradient.masked_fill(numbers.counts.select(0, self._place) == 0, 0)


def _unchanged(x: Tensor) -> Tensor:
    return x


NO_ROTATION = {"rotate": _unchanged, "rotate_back": _unchanged}
