"""Cuts a weight's axes into blocks.

A weight has up to three axes: outputs, inputs and kernel. The first two are cut into blocks, so a
covariance and a basis are block-diagonal, and are stored with the shape (blocks, width, width).
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from torch import Tensor
from torch.nn.functional import pad

_WIDEST = 64  # A rotation costs the block's width in products for each entry.
_NARROWEST = 16  # An axis that has no wider divisor is padded with zeros.
_LARGEST = 4  # An axis is left alone if its basis would have over so many times the entries.
_LARGE = 1 << 20  # A basis with more entries than this may not be larger than its weight.


class Axes(NamedTuple):
    """How a weight is rotated. Each field has an entry for the outputs, inputs and kernel."""

    sizes: tuple[int, ...]
    widths: tuple[int, ...]
    """The width of the blocks, which is 1 for an axis that is left alone."""
    padded: tuple[int, ...]
    """The sizes, rounded up to whole blocks."""

    @property
    def rotated_shape(self) -> tuple[int, ...]:
        """The shape of a rotated weight. Within a block of rows, it is in the order of tiles."""
        return self.padded[0], self.padded[2], self.padded[1]


@functools.lru_cache(maxsize=4096)
def axes_of(shape: tuple[int, ...]) -> Axes | None:
    """Decide which axes of a weight are rotated. A bias, a gain or a scalar has none."""
    entries = math.prod(shape)
    if not entries or sum(size > 1 for size in shape) < 2:
        return None
    sizes = shape[0], shape[1], math.prod(shape[2:])
    if sizes[1] == 1 or sizes[1] * sizes[2] <= _WIDEST:
        sizes = sizes[0], sizes[1] * sizes[2], 1
    limit = max(entries, min(_LARGEST * entries, _LARGE))
    widths = [w if size * (w := _width(size)) <= limit else 1 for size in sizes]
    widths[2] = widths[2] if widths[2] == sizes[2] else 1  # the kernel is one block or none
    padded = (size + -size % width for size, width in zip(sizes, widths, strict=True))
    return Axes(sizes, tuple(widths), tuple(padded))


def padded(x: Tensor, axes: Axes) -> Tensor:
    """Give one weight, or some of its rows, the three axes in whole blocks."""
    x = x.reshape(x.shape[0], *axes.sizes[1:])
    if axes.padded == axes.sizes:
        return x
    return pad(x, (0, 0, 0, axes.padded[1] - axes.sizes[1], 0, -len(x) % axes.widths[0]))


def cropped(x: Tensor, axes: Axes, shape: Sequence[int]) -> Tensor:
    """Undo `padded` for a tensor of this shape."""
    if axes.padded != axes.sizes:
        x = x.view(-1, *axes.padded[1:]).narrow(0, 0, shape[0]).narrow(1, 0, axes.sizes[1])
    return x.reshape(shape)


def _width(size: int) -> int:
    width = max(width for width in range(1, _WIDEST + 1) if size % width == 0)
    if width < min(size, _NARROWEST):
        width = math.ceil(size / math.ceil(size / _WIDEST))
    return width
