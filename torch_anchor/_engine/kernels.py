"""Carries out recorded operations: on multi-tensor kernels, or in a form that compiles to one."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .shards import map_whole
from .vectors import Operation

Block = dict[str, list[Tensor]]
"""Lists of matching tensors of one device and dtype, by the name of their vector.

The first list is a buffer, and stands for the layout of all of them.
"""

_HAS_FUSED_ADAM = ("cpu", "cuda", "mps", "xpu")


def first(block: Block) -> list[Tensor]:
    """The list that stands for the block's layout."""
    return block[list(block)[0]]


def run(program: Sequence[Operation], block: Block) -> None:
    """Apply the operations to a block, one multi-tensor kernel each."""
    for kind, target_name, source_name, scalars, setting in program:
        for name in (target_name, source_name):
            if name not in block:  # a temporary, which lives only as long as this call
                block = {**block, name: list(map(torch.empty_like, first(block)))}
        target, source = block[target_name], block[source_name]
        if kind == "add":
            torch._foreach_add_(target, source, alpha=scalars[0])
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
            torch.sub(source[0], block[setting][0], out=target[0])
        elif kind == "difference":
            torch._foreach_copy_(target, source)
            torch._foreach_sub_(target, block[setting])
        elif kind == "mul":
            _scale(target, scalars[0])
        elif kind == "zero":
            torch._foreach_zero_(target)
        elif kind == "project":
            for tensor, param in zip(target, block["param"], strict=True):
                tensor.copy_(_project(setting, scalars[0], tensor, param))
        elif setting[2] and target[0].device.type in _HAS_FUSED_ADAM:
            _fused_adam(block, target, source, scalars, setting)
        else:
            numbers = target[0].new_tensor(scalars)
            for index in range(len(target)):
                _adam(block, index, target[index], source[index], numbers, setting)


def run_traceable(program: Sequence[Operation], scalars: Sequence[Tensor], block: Block) -> None:
    """`run` for ``torch.compile``. The scalars are tensors, so new values need no new graph."""
    for index, buffer in enumerate(first(block)):
        vectors = {name: tensors[index] for name, tensors in block.items()}
        vectors["scratch"] = torch.empty_like(buffer)
        for (kind, target_name, source_name, _, setting), c in zip(program, scalars, strict=True):
            target, source = vectors[target_name], vectors[source_name]
            if kind == "add":
                target.add_(c[0] * source)
            elif kind == "lerp":
                target.add_(c[0] * (source - target))
            elif kind == "copy":
                target.copy_(source)
            elif kind in ("scaled_copy", "mul"):
                target.copy_(c[0] * source)
            elif kind == "difference":
                target.copy_(source - vectors[setting])
            elif kind == "zero":
                target.zero_()
            else:
                _adam(block, index, target, source, c, setting)


def _scale(tensors: list[Tensor], factor: float) -> None:
    # Given a number, the kernel would wrap it anew for each tensor of the list.
    torch._foreach_mul_(tensors, tensors[0].new_full((), factor))


def _project(constraint: Any, step_size: float, tensor: Tensor, param: Tensor) -> Tensor:
    return map_whole(lambda whole: constraint(whole, step_size), tensor, param)


def _fused_adam(
    block: Block, target: list[Tensor], grad: list[Tensor], scalars: Sequence[float], setting: Any
) -> None:
    keep, lr, rate1, rate2, eps = scalars
    maximize, amsgrad, _ = setting
    torch._fused_adamw_(
        target,
        grad,
        block["exp_avg"],
        block["exp_avg_sq"],
        block["max_exp_avg_sq"] if amsgrad else [],
        block["step"],
        lr=lr,
        beta1=1 - rate1,
        beta2=1 - rate2,
        # The kernel scales its target by 1 − lr·weight_decay, which saves a pass over memory.
        weight_decay=(1 - keep) / lr if keep != 1 else 0.0,
        eps=eps,
        amsgrad=amsgrad,
        maximize=maximize,
    )


def _adam(
    block: Block, index: int, target: Tensor, grad: Tensor, scalars: Tensor, setting: Any
) -> None:
    keep, lr, rate1, rate2, eps = scalars.unbind()
    maximize, amsgrad, _ = setting
    mean, square = block["exp_avg"][index], block["exp_avg_sq"][index]
    mean.add_(rate1 * ((-grad if maximize else grad) - mean))
    square.add_(rate2 * (grad * grad - square))
    if amsgrad:
        largest = block["max_exp_avg_sq"][index]
        square = largest.copy_(torch.maximum(largest, square))
    step = block["step"][index]
    bias1, bias2 = (-torch.expm1(step * torch.log1p(-rate)) for rate in (rate1, rate2))
    target.copy_(keep * target - lr / bias1 * mean / (square.sqrt() * bias2.rsqrt() + eps))
