"""Carries out recorded operations: on multi-tensor kernels, or in a form that compiles to one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base.buffers import consistent
from ..._base.lists import concatenated
from ..._base.projection import project
from ..._base.scalars import Scalar
from . import adam_kernels
from .operations import Operation

Columns = dict[str, list[Tensor]]
"""Lists of matching tensors on one device, by the name of their vector."""

LIKE = "like"
"""The column, always one of the buffers, that stands for the layout and dtype of all."""


def run(program: Sequence[Operation], block: Columns) -> None:
    """Apply the operations to a block, one multi-tensor kernel each."""
    for op in program:
        kind, target_name, source_name, scalars, others, constraint, mode = op
        for name in (target_name, source_name):
            if name not in block:  # a temporary, which lives only as long as this call
                block = {**block, name: list(map(torch.empty_like, block[LIKE]))}
        target, source = block[target_name], block[source_name]
        if kind == "add":
            _add(target, source, scalars[0])
        elif kind == "adam":
            adam_kernels.run(block, target, source, scalars, mode)
        elif kind == "lerp":
            torch._foreach_lerp_(target, source, scalars[0])
        elif kind == "copy":
            torch._foreach_copy_(target, source)
        elif kind == "scaled_copy" and len(target) == 1:  # one pass, which lists have no kernel for
            torch.mul(source[0], scalars[0], out=target[0])
        elif kind == "scaled_copy":
            torch._foreach_copy_(target, source)
            _scale(target, scalars[0])
        elif kind == "difference" and len(target) == 1:
            torch.sub(source[0], block[others[0]][0], out=target[0])
        elif kind == "difference":
            torch._foreach_copy_(target, source)
            torch._foreach_sub_(target, block[others[0]])
        elif kind == "mul":
            _scale(target, scalars[0])
        elif kind == "zero":
            torch._foreach_zero_(target)
        elif kind == "project":
            project(constraint, scalars[0], target, block["param"])
        elif kind == "settle":  # a 16-bit weight that was overwritten loses its remainder
            parts = _flat(target, block[LIKE])
            new = consistent(old := concatenated(parts), concatenated(_flat(source, block[LIKE])))
            if new is not old:
                torch._foreach_copy_(parts, new.split([part.shape[0] for part in parts]))
        else:
            raise ValueError(f"The operation {kind!r} has no kernel. Use the methods of Vector.")


def run_traceable(
    program: Sequence[Operation], scalars: Sequence[Sequence[Tensor]], columns: Columns
) -> None:
    """`run` for ``torch.compile``. The scalars are tensors, so new values need no new graph."""
    for index, like in enumerate(columns[LIKE]):
        vectors = {name: tensors[index] for name, tensors in columns.items()}
        vectors["scratch"] = torch.empty_like(like)
        for op, c in zip(program, scalars, strict=True):
            target, source = vectors[op.target], vectors[op.source]
            if op.kind == "add":
                target.add_(c[0] * source)
            elif op.kind == "lerp":
                target.add_(c[0] * (source - target))
            elif op.kind == "copy":
                target.copy_(source)
            elif op.kind in ("scaled_copy", "mul"):
                target.copy_(c[0] * source)
            elif op.kind == "difference":
                target.copy_(source - vectors[op.others[0]])
            elif op.kind == "zero":
                target.zero_()
            elif op.kind == "adam":
                adam_kernels.run_traceable(vectors, target, source, c, op.adam)
            else:
                raise ValueError(f"The operation {op.kind!r} cannot be compiled.")


def _add(target: list[Tensor], source: list[Tensor], scale: Scalar) -> None:
    if source[0].dtype is not target[0].dtype:  # only a copy keeps CUDA's fast path on such lists
        narrow, source = source, list(map(torch.empty_like, target))
        torch._foreach_copy_(source, narrow)
    if type(scale) is float or not isinstance(scale, Tensor):
        torch._foreach_add_(target, source, alpha=scale)
    elif scale.is_cpu:  # one pass; elsewhere the broadcast would cost a kernel for each tensor
        torch._foreach_addcmul_(target, source, [scale] * len(target))
    else:
        torch._foreach_add_(target, torch._foreach_mul(source, scale))


def _scale(tensors: list[Tensor], factor: Any) -> None:
    # Given a number, the kernel would wrap it anew for each tensor of the list.
    wrapped = factor if isinstance(factor, Tensor) else tensors[0].new_full((), factor)
    torch._foreach_mul_(tensors, wrapped)


def _flat(tensors: list[Tensor], buffers: list[Tensor]) -> list[Tensor]:
    """Flatten in the order of the buffers' memory, which takes no copy in any memory format."""
    return [
        (tensor if like.is_contiguous() else tensor.permute(like.dim_order())).flatten()
        for tensor, like in zip(tensors, buffers, strict=True)
    ]
