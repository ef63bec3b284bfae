"""Cuts a weight's axes into blocks, and multiplies each axis by a block-diagonal matrix.

A weight has up to three axes: outputs, inputs and kernel. The first two are cut into blocks, so a
covariance and a basis are block-diagonal, and are stored with the shape (blocks, width, width).
Several weights of one shape share each product, if their rows and their blocks are concatenated.
"""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

_WIDEST = 64  # A rotation costs the block's width in products for each entry.
_NARROWEST = 16  # An axis that has no wider divisor is padded with zeros.
_LARGEST = 4  # An axis is left alone if its basis would have over so many times the entries.

Matrices = Sequence[Tensor | None]
"""A block-diagonal matrix for each of the three axes, or None for an axis that is left alone."""


class Axes(NamedTuple):
    """How a weight is rotated. Each field has an entry for the outputs, inputs and kernel."""

    sizes: tuple[int, ...]
    widths: tuple[int, ...]
    """The width of the blocks, which is 1 for an axis that is left alone."""
    padded: tuple[int, ...]
    """The sizes, rounded up to whole blocks."""

    @property
    def rotated_shape(self) -> tuple[int, ...]:
        """The shape that `rotate` returns for the whole weight."""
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
    widths = [w if size * (w := _width(size)) <= _LARGEST * entries else 1 for size in sizes]
    widths[2] = widths[2] if widths[2] == sizes[2] else 1  # the kernel is one block or none
    padded = (size + -size % width for size, width in zip(sizes, widths, strict=True))
    return Axes(sizes, tuple(widths), tuple(padded))


def padded(x: Tensor, axes: Axes) -> Tensor:
    """Give one weight, or some of its rows, the three axes in whole blocks."""
    x = x.reshape(-1, *axes.sizes[1:])
    if axes.padded == axes.sizes:
        return x
    return pad(x, (0, 0, 0, axes.padded[1] - axes.sizes[1], 0, -len(x) % axes.widths[0]))


def cropped(x: Tensor, axes: Axes, shape: Sequence[int]) -> Tensor:
    """Undo `padded` for a tensor of this shape."""
    return x.narrow(0, 0, shape[0]).narrow(1, 0, axes.sizes[1]).reshape(shape)


def rotate(x: Tensor, bases: Matrices) -> Tensor:
    """Return the coordinates in the bases. The last two axes trade places, which saves a copy."""
    outputs, inputs, kernel = bases
    x = (x if outputs is None else _times_rows(outputs.mT, x)).mT
    x = x if kernel is None else torch.bmm(_for_each_row(kernel, x).mT, x)
    return x.contiguous() if inputs is None else _times_columns(x, inputs)


def rotate_back(x: Tensor, bases: Matrices) -> Tensor:
    """Undo `rotate`."""
    outputs, inputs, kernel = bases
    x = (x if inputs is None else _times_columns(x, inputs.mT)).mT
    x = x if kernel is None else torch.bmm(x, _for_each_row(kernel, x).mT)
    return x if outputs is None else _times_rows(outputs, x)


def unfolded(x: Tensor, axis: int, matrix: Tensor) -> Tensor:
    """Return (blocks, width, the rest), for the blocks of a matrix that belongs to this axis."""
    if axis == 0:
        return x.reshape(*matrix.shape[:2], -1)
    return _column_blocks(x.mT if axis == 1 else x, matrix).mT


def of_rows(matrices: Matrices, rows: slice | None) -> Matrices:
    """Return the blocks that belong to some rows of a weight."""
    if rows is None or (outputs := matrices[0]) is None:
        return matrices
    return outputs[rows.start // outputs.shape[1] : rows.stop // outputs.shape[1]], *matrices[1:]


def _times_rows(matrix: Tensor, x: Tensor) -> Tensor:
    return torch.bmm(matrix, unfolded(x, 0, matrix)).view(x.shape)


def _times_columns(x: Tensor, matrix: Tensor) -> Tensor:
    product, blocks = torch.bmm(_column_blocks(x, matrix), matrix), x.shape[2] // matrix.shape[1]
    product = product if blocks == 1 else product.unflatten(0, (-1, blocks)).transpose(1, 2)
    return product.reshape(x.shape)


def _column_blocks(x: Tensor, matrix: Tensor) -> Tensor:
    """Return the columns that belong to each block of the matrix."""
    total, width, _ = matrix.shape
    if (blocks := x.shape[2] // width) > 1:
        x = x.reshape(total // blocks, -1, blocks, width).transpose(1, 2)
    return x.reshape(total, -1, width)


def _for_each_row(matrix: Tensor, x: Tensor) -> Tensor:
    count, rows = matrix.shape[0], x.shape[0]
    if count == 1:
        return matrix.expand(rows, -1, -1)
    return matrix.unsqueeze(1).expand(-1, rows // count, -1, -1).flatten(0, 1)


def _width(size: int) -> int:
    width = max(width for width in range(1, _WIDEST + 1) if size % width == 0)
    if width < min(size, _NARROWEST):
        width = math.ceil(size / math.ceil(size / _WIDEST))
    return width
