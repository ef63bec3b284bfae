"""Applies a constraint to a list of tensors: a built-in one in a few kernels for all."""

import math
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from ..constraints import L1, Ball, Box, NonNegative, Simplex
from . import shards
from .scalars import Scalar


def project(
    constraint: Any, step_size: Scalar, tensors: list[Tensor], params: list[Tensor]
) -> None:
    """In place, on the `shards.local` views of parameters that are all of one kind."""
    is_ordinary = not (shards.is_sharded(params[0]) or params[0].is_complex())
    if bounds := _plain_bounds(constraint):
        if bounds[0] > -math.inf:
            torch._foreach_clamp_min_(tensors, bounds[0])
        if bounds[1] < math.inf:
            torch._foreach_clamp_max_(tensors, bounds[1])
    elif is_ordinary and len(tensors) > 1 and type(constraint) in (Box, Simplex, Ball, L1):
        by_shape = defaultdict(list)
        for tensor in tensors:
            by_shape[tensor.shape].append(tensor)
        for alike in by_shape.values():
            stacked = torch.vmap(lambda tensor: constraint(tensor, step_size))(torch.stack(alike))
            torch._foreach_copy_(alike, stacked.unbind())
    else:
        for tensor, param in zip(tensors, params, strict=True):
            projected = constraint(shards.whole_of(tensor, param), step_size)
            tensor.copy_(shards.local(shards.spread_like(projected, param)))


def _plain_bounds(constraint: Any) -> tuple[float, float] | None:
    """Not for a subclass, which may do something else."""
    if type(constraint) is NonNegative:
        return 0.0, math.inf
    if type(constraint) is Box and Tensor not in (type(constraint.low), type(constraint.high)):
        return constraint.low, constraint.high
    return None
