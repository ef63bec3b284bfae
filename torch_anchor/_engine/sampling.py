"""A few entries of each tensor: the same ones in any memory format and on any number of ranks.

They lie on a diagonal, so that they come from many units and can be had as a view. One kernel then
gathers those of all tensors.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import shards

_FEWEST, _MOST = 16, 256  # entries, where the tensor has that many
_SPACING = 64  # between those bounds, at most one entry in so many


class _Line(NamedTuple):
    """Entry i has the index start + i·step on each axis."""

    length: int
    starts: tuple[int, ...]
    steps: tuple[int, ...]


def length(param: Tensor) -> int:
    """How many entries `gather` takes from a tensor like this."""
    return _line(_real_shape(param)).length


def views(tensors: Sequence[Tensor | None], params: Sequence[Tensor]) -> list[Tensor]:
    """The pieces that `gather` joins. A tensor is spread as its parameter is, and None is zeros.

    All have one device, dtype and spread.
    """
    is_plain = not (shards.is_sharded(params[0]) or params[0].is_complex())
    pieces, zeros = [], None
    for tensor, param in zip(tensors, params, strict=True):
        if is_plain and tensor is not None:
            size, stride, offset = _view(tensor.shape, tensor.stride())
            pieces.append(tensor.as_strided(size, stride, tensor.storage_offset() + offset))
            continue
        if zeros is None:
            zeros = shards.local(param if tensor is None else tensor).new_zeros(_MOST)
        pieces += [zeros[: length(param)]] if tensor is None else _own_part(tensor, zeros)
    return pieces


def gather(pieces: list[Tensor], param: Tensor) -> Tensor:
    """The entries as one vector, the same on every rank. ``param`` tells how they are spread."""
    return shards.add_up_shards(torch.cat(pieces), *shards.spread(param))


def _real_shape(tensor: Tensor) -> tuple[int, ...]:
    return (*tensor.shape, 2) if tensor.is_complex() else tensor.shape


@functools.cache
def _line(shape: tuple[int, ...]) -> _Line:
    count = math.prod(shape)
    side = min((size for size in shape if size >= _FEWEST), default=max(shape, default=1))
    entries = min(side, max(_FEWEST, count // _SPACING), _MOST, count)
    steps = tuple(size // max(entries, 1) for size in shape)
    middles = tuple(0 if step else size // 2 for size, step in zip(shape, steps, strict=True))
    return _Line(entries, middles, steps)


@functools.cache
def _view(shape: tuple[int, ...], strides: tuple[int, ...]) -> tuple[tuple[int], tuple[int], int]:
    entries, starts, steps = _line(shape)
    return (entries,), (_dot(steps, strides),), _dot(starts, strides)


def _own_part(tensor: Any, zeros: Tensor) -> list[Tensor]:
    """The stretch of the line that this rank holds, with zeros before and after it."""
    (entries, starts, steps), local = _line(_real_shape(tensor)), shards.local(tensor)
    corner = [*shards.corner(tensor), 0]  # the last is for the pairs of a complex tensor
    starts = tuple(start - edge for start, edge in zip(starts, corner, strict=False))
    held = range(entries)
    for start, step, size in zip(starts, steps, local.shape, strict=True):
        if step:
            held = range(
                max(held.start, -(start // step)), min(held.stop, -((start - size) // step))
            )
        elif not 0 <= start < size:
            held = range(0)
    if not held:
        return [zeros[:entries]]
    stride = _dot(steps, local.stride())
    offset = local.storage_offset() + _dot(starts, local.stride()) + held.start * stride
    part = local.as_strided((len(held),), (stride,), offset)
    return [zeros[: held.start], part, zeros[: entries - held.stop]]


def _dot(a: Sequence[int], b: Sequence[int]) -> int:
    return sum(x * y for x, y in zip(a, b, strict=True))
