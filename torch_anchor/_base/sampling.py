"""A few entries of each tensor: the same ones in any memory format and on any number of ranks.

They lie on a diagonal, so that they come from many rows and can be had as a view.
"""

import functools
import math
import operator
from typing import NamedTuple

from torch import Tensor

from . import shards

_FEWEST, _MOST = 16, 256  # entries, where the tensor has that many
_SPACING = 64  # between those bounds, at most one entry in so many


class Line(NamedTuple):
    """Entry i has the index start + i·step on each axis."""

    length: int
    starts: tuple[int, ...]
    steps: tuple[int, ...]


@functools.cache
def line_through(shape: tuple[int, ...]) -> Line:
    """Choose the entries of a tensor of real numbers."""
    count = math.prod(shape)
    side = min((size for size in shape if size >= _FEWEST), default=max(shape, default=1))
    entries = min(side, max(_FEWEST, count // _SPACING), _MOST, count)
    steps = tuple(size // max(entries, 1) for size in shape)
    middles = tuple(0 if step else size // 2 for size, step in zip(shape, steps, strict=True))
    return Line(entries, middles, steps)


def length(tensor: Tensor) -> int:
    """How many entries are taken from a tensor."""
    return line_through(shards.real_shape(tensor)).length


def pieces(tensor: Tensor) -> list[Tensor]:
    """A view of the entries, between zeros for those that other ranks hold."""
    local, shape = shards.local(tensor), shards.real_shape(tensor)
    corner = (*shards.corner(tensor), 0) if shards.is_sharded(tensor) else None
    held, stride, offset = _stretch(shape, corner, local.shape, local.stride())
    view = local.as_strided((len(held),), (stride,), local.storage_offset() + offset)
    if corner is None:
        return [view]
    return [view.new_zeros(held.start), view, view.new_zeros(length(tensor) - held.stop)]


@functools.cache
def _stretch(
    shape: tuple[int, ...],
    corner: tuple[int, ...] | None,
    sizes: tuple[int, ...],
    strides: tuple[int, ...],
) -> tuple[range, int, int]:
    """The entries in the box of these sizes that begins at the corner, their stride and offset."""
    entries, starts, steps = line_through(shape)
    starts = tuple(map(operator.sub, starts, corner)) if corner else starts
    axes = list(zip(starts, steps, sizes, strict=True))
    held = [i for i in range(entries) if all(0 <= a + i * step < size for a, step, size in axes)]
    if not held:
        return range(0), 0, 0
    stride, offset = (sum(map(operator.mul, index, strides)) for index in (steps, starts))
    return range(held[0], held[-1] + 1), stride, offset + held[0] * stride
