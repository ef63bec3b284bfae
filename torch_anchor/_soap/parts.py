"""Hands layers to the rule: small ones side by side in one tensor, and a large one in slabs.

So the number of kernels does not grow with the layers, and on a CPU the work stays in the cache.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._average.ema import AVERAGE
from .._base import shards
from .._base.buffers import REMAINDER
from .._base.lists import integers, slabs
from .._base.scalars import precision_of
from . import blocks
from .blocks import Axes
from .layers import Entry, Held
from .stacks import Stack
from .tiles import Factors, Matrices, Tiling, kind_of

_ROW = 128  # the most entries in a row of a `Pack`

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
            rotation = self._rotation(at, weights.shape) if self._axes else _NO_ROTATION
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


class Pack(Part):
    """Small layers in one matrix, where each has whole rows. Their state becomes views of such."""

    def __init__(self, layers: list[Held], first: int, names: Names) -> None:
        self._params, entries, axes = map(list, zip(*layers, strict=True))
        self._places, like = slice(first, first + len(layers)), self._params[0]
        sizes = [math.prod(each.axes.padded) if each.axes else 0 for each in layers]
        width = math.gcd(_ROW, *sizes)
        rows = [
            math.ceil((s or p.numel()) / width) for s, p in zip(sizes, self._params, strict=True)
        ]
        self._shape = sum(rows), width
        repeats = integers(rows, like.device)
        self._owners = torch.repeat_interleave(repeats, output_size=sum(rows)).add_(first)
        gaps = (at for at, p in enumerate(self._params) if p.numel() < rows[at] * width)
        self._full_rows = sum(rows[: next(gaps, None)])
        self._layouts = [_layout(layers, rows, width, is_rotated) for is_rotated in (False, True)]
        self.stacks, self._tilings, self._sizes = [], [], []
        rotated = [at for at, each in enumerate(axes) if each]  # They stand first.
        for _, run in groupby(rotated, lambda at: kind_of(axes[at])):
            places = list(run)
            self.stacks.append(Stack([entries[at] for at in places], first + places[0]))
            self._tilings.append(Tiling([axes[at] for at in places], like.device))
            self._sizes.append(sum(sizes[at] for at in places))
        self._sizes.append(math.prod(self._shape) - sum(sizes))
        self._state: Entry = {}
        for field, key in names._asdict().items():
            if key in entries[0]:
                tensors = [entry[key] for entry in entries]
                self._state[field], views = self._gathered(tensors, "variance" in field)
                for entry, view in zip(entries, views, strict=True):
                    entry[key] = view

    def pieces(self, gradients: list[Tensor], numbers: Numbers) -> Iterator[Piece]:
        columns = numbers.table.index_select(1, self._owners).unsqueeze(2).unbind()
        state = self._state | dict(zip(numbers.names, columns, strict=True)) | _NO_ROTATION
        if self.stacks:
            factors = self._factors([stack.bases for stack in self.stacks])
            state["rotate"] = partial(self._each, Tiling.rotate, factors)
            state["rotate_back"] = partial(self._each, Tiling.rotate_back, factors)
        weights, views = self._gathered(self._params)
        yield weights, self._gradient(gradients, None if numbers.all_count else columns[0]), state
        torch._foreach_copy_(self._params, views)

    def observe(self, gradients: list[Tensor], numbers: Numbers) -> None:
        counts = numbers.counts.index_select(0, self._owners).unsqueeze(1)
        parts = self._gradient(gradients, None if numbers.all_count else counts).view(-1)
        for stack, tiling, part in zip(
            self.stacks, self._tilings, parts.split(self._sizes), strict=False
        ):
            tiling.observe(part, stack.covariances)

    def carry(self, overlaps: Sequence[Matrices]) -> None:
        for variance in (each for field, each in self._state.items() if "variance" in field):
            variance.copy_(self._each(Tiling.carry, self._factors(overlaps), variance))

    def _gathered(self, tensors: list[Tensor], is_rotated: bool = False) -> tuple[Tensor, Any]:
        """Copy one tensor of each layer into a new matrix. Return that, and each one's view."""
        matrix, layout = tensors[0].new_empty(self._shape), self._layouts[is_rotated]
        if self._full_rows < self._shape[0]:
            matrix[self._full_rows :].zero_()
        views = [view for place in layout for view in matrix.as_strided(*place).unbind()]
        torch._foreach_copy_(views, tensors)
        return matrix, views

    def _gradient(self, gradients: list[Tensor], counts: Tensor | None) -> Tensor:
        gradient = self._gathered(gradients[self._places])[0].to(precision_of(self._params[0]))
        return gradient if counts is None else gradient.masked_fill_(counts == 0, 0)

    def _factors(self, matrices: Sequence[Matrices]) -> list[Factors]:
        return [tiling.factors(own) for tiling, own in zip(self._tilings, matrices, strict=True)]

    def _each(self, method: Callable[..., None], factors: list[Factors], x: Tensor) -> Tensor:
        """Apply a method of `Tiling` to the entries of each stack, and keep the others."""
        result = torch.empty_like(x)
        sources, targets = (each.view(-1).split_with_sizes(self._sizes) for each in (x, result))
        for at, tiling in enumerate(self._tilings):
            method(tiling, sources[at], factors[at], targets[at])
        if self._sizes[-1]:
            targets[-1].copy_(sources[-1])
        return result


def order_in_a_pack(layer: Held) -> Any:
    """Return a key that puts those layers side by side that can share a product."""
    axes = layer.axes
    return not axes, axes and (kind_of(axes), axes.padded[::-1]), layer.param.shape


def _layout(layers: list[Held], rows: list[int], width: int, is_rotated: bool) -> list[Any]:
    """Return the size, the strides and the offset in the matrix of each run of equal shapes."""
    layout, offset = [], 0
    kinds = [
        (tuple(each.param.shape), each.axes, own) for each, own in zip(layers, rows, strict=True)
    ]
    for (shape, axes, own), run in groupby(kinds):
        count, shape = len(list(run)), axes.rotated_shape if axes and is_rotated else shape
        strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
        strides[:1] = [math.prod(axes.padded[1:])] if axes else strides[:1]
        layout.append(((count, *shape), (own * width, *strides), offset))
        offset += count * own * width
    return layout


def _unchanged(x: Tensor) -> Tensor:
    return x


_NO_ROTATION = {"rotate": _unchanged, "rotate_back": _unchanged}
