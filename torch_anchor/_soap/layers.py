"""A layer's state, and what its shape and its first weights say of it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import shards
from .._base.buffers import Buffer
from .._base.scalars import beside, precision_of
from . import rule
from .blocks import Axes

SCALES = "scales"
"""A layer's age, mean variance and size, the steps before its first, and its `first_rms`.

The size is zero until the layer has been measured. A trained layer has −1 − the steps before.
"""
COVARIANCES = "covariance_outputs", "covariance_inputs", "covariance_kernel"
BASES = "basis_outputs", "basis_inputs", "basis_kernel"
_GAIN = 0.8  # The entries of a gain spread by under half their mean.

Entry = dict[str, Any]


class Held(NamedTuple):
    """A parameter, its state, and how it is rotated."""

    param: Tensor
    entry: Entry
    axes: Axes | None


class Architecture(NamedTuple):
    """A player's number of layers, and the role that it gets if it has no name."""

    depth: int
    likely_role: rule.Role


def declare(param: Tensor, axes: Axes | None) -> dict[str, Buffer | None]:
    """Declare the scales, and a covariance and a basis for each axis that is rotated."""
    dtype, declared = precision_of(param), dict.fromkeys(COVARIANCES + BASES)
    for axis in range(3):
        if axes and (width := axes.widths[axis]) > 1:
            matrix = Buffer((axes.padded[axis] // width, width, width), dtype)
            declared |= {COVARIANCES[axis]: matrix, BASES[axis]: matrix}
    return {SCALES: Buffer((5,), dtype), **declared}


def was_fresh(entry: Entry) -> bool | None:
    """Return what a layer was found to be at its first step, or None before that."""
    _, _, size, earlier, _ = entry[SCALES].tolist() if SCALES in entry else [0] * 5
    return earlier >= 0 if size or earlier else None


def mark_as_trained(entry: Entry) -> None:
    """Store the verdict that `was_fresh` reads."""
    entry[SCALES].select(0, 3).fill_(-1)


def architecture_of(params: Sequence[Tensor]) -> Architecture:
    """Return what the shapes of a player's parameters say of it.

    Unlike the variables of a game, a network has biases, kernels or a single output. That output
    may be its last layer but one, since a conditional discriminator ends in a head for the labels.
    """
    matrices = list(filter(is_matrix, params))
    if len(matrices) < 2 or all(param.dim() == 2 and len(param) > 1 for param in params):
        return Architecture(len(matrices), rule.GAME)
    has_one_output = any(len(each) == 1 for each in matrices[-2:])
    return Architecture(len(matrices), rule.ONE_OUTPUT if has_one_output else rule.NETWORK)


def is_matrix(param: Tensor) -> bool:
    """Tell by its shape whether a parameter may be a layer's weights."""
    return param.dim() > 1 and param.numel() > param.shape[0]


def default_rms(shape: Sequence[int]) -> float:
    """Return the root mean square of torch's initialisation."""
    return (3 * max(1, math.prod(shape[1:]))) ** -0.5


def first_rms(param: Tensor, previous: Tensor | None) -> Tensor:
    """Return the root mean square of a layer's weights, or −1 for a bias or a gain of any shape.

    A gain's entries are nearly equal. A bias is zero, and has one row or follows its gain. The
    bias of a small layer has only a share of −1, by `rule.bias_share`.
    """
    if not is_matrix(param):
        if previous is None or not is_matrix(previous) or param.shape != previous.shape[:1]:
            return beside(param, -1.0)
        share = rule.bias_share(_moments(previous)[0].sqrt(), default_rms(previous.shape))
        return -beside(param, share).masked_fill(_moments(param)[1], 1)
    square, is_gain = _moments(param)
    is_bias: Any = param.shape[0] == 1
    if not is_bias and previous is not None and previous.shape == param.shape:
        is_bias = _moments(previous)[1].to(square.device)
    return torch.where(is_gain | ((square == 0) & is_bias), -1, square.sqrt().nan_to_num(0, 0))


def _moments(param: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean square, and whether the mean makes up nearly all of it."""
    entries, dtype = shards.local(param), precision_of(param)
    sums = [entries.sum(dtype=dtype), torch.linalg.vector_norm(entries, dtype=dtype).square()]
    total = shards.add_up_shards(torch.stack(sums), *shards.spread(param))
    mean, square = (total / math.prod(shards.real_shape(param))).unbind()
    return square, mean.square() > _GAIN * square


def joined(entries: Sequence[Entry], name: str) -> Tensor:
    """Concatenate one tensor of each state, and leave views of the result in their place."""
    if len(entries) == 1:
        return entries[0][name]
    parts = [entry[name] for entry in entries]
    whole = torch.cat(parts)
    for entry, part in zip(entries, whole.split(list(map(len, parts))), strict=True):
        entry[name] = part
    return whole
