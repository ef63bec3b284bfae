"""Puts small layers side by side in one tensor, so that the kernels do not grow with the layers."""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import groupby
from typing import Any

import torch
from torch import Tensor

from .._base.lists import integers
from .._base.scalars import precision_of
from .layers import Entry, Held
from .parts import NO_ROTATION, Names, Numbers, Part, Piece
from .stacks import Stack
from .tiles import Factors, Matrices, Tiling, kind_of

_ROW = 128  # the most entries in a row of a `Pack`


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
        state = self._state | dict(zip(numbers.names, columns, strict=True)) | NO_ROTATION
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
