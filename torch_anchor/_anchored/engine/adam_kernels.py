"""target = keep · target − lr · Adam's direction, on each kind of kernel."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .operations import AdamMode

BUFFERS = ("exp_avg", "exp_avg_sq", "max_exp_avg_sq", "step")

_HAS_FUSED_KERNEL = ("cpu", "cuda", "mps", "xpu")


def run(
    block: Mapping[str, list[Tensor]],
    target: list[Tensor],
    grad: list[Tensor],
    scalars: Sequence[Any],
    mode: AdamMode,
) -> None:
    """Take the step on torch's fused kernel where it is allowed, and on list kernels otherwise."""
    keep, lr, rate1, rate2, eps = scalars
    mean, square = block["exp_avg"], block["exp_avg_sq"]
    if mode.fused and target[0].device.type in _HAS_FUSED_KERNEL:
        torch._fused_adamw_(
            *(target, grad, mean, square),
            *(block["max_exp_avg_sq"] if mode.amsgrad else [], block["step"]),
            lr=lr.float() if isinstance(lr, Tensor) and not lr.is_cpu else lr,
            beta1=1 - rate1,
            beta2=1 - rate2,
            # The kernel scales its target by 1 − lr·weight_decay, which saves a pass over memory.
            weight_decay=(1 - keep) / lr if keep != 1 else 0.0,
            eps=eps,
            amsgrad=mode.amsgrad,
            maximize=mode.maximize,
        )
        return
    torch._foreach_lerp_(mean, torch._foreach_neg(grad) if mode.maximize else grad, rate1)
    torch._foreach_mul_(square, 1 - rate2)
    torch._foreach_addcmul_(square, grad, grad, rate2)
    if mode.amsgrad:
        torch._foreach_maximum_(block["max_exp_avg_sq"], square)
        square = block["max_exp_avg_sq"]
    steps = torch.stack(block["step"]).to(target[0].dtype)
    bias1, bias2 = (_bias(steps, steps.new_full((), rate)) for rate in (rate1, rate2))
    denominator = torch._foreach_sqrt(square)
    torch._foreach_mul_(denominator, _per_tensor(bias2.rsqrt(), mean))
    torch._foreach_add_(denominator, eps)
    if keep != 1:
        torch._foreach_mul_(target, keep)
    torch._foreach_addcdiv_(
        target, torch._foreach_mul(mean, _per_tensor(-lr / bias1, mean)), denominator
    )


def run_traceable(
    vectors: Mapping[str, Tensor],
    target: Tensor,
    grad: Tensor,
    scalars: Sequence[Tensor],
    mode: AdamMode,
) -> None:
    """For one parameter, in operations that a compiler fuses."""
    keep, lr, rate1, rate2, eps = scalars
    mean, square = vectors["exp_avg"], vectors["exp_avg_sq"]
    mean.add_(rate1 * ((-grad if mode.maximize else grad) - mean))
    square.add_(rate2 * (grad * grad - square))
    if mode.amsgrad:
        largest = vectors["max_exp_avg_sq"]
        square = largest.copy_(torch.maximum(largest, square))
    bias1, bias2 = _bias(vectors["step"], rate1), _bias(vectors["step"], rate2)
    target.copy_(keep * target - lr / bias1 * mean / (square.sqrt() * bias2.rsqrt() + eps))


def _per_tensor(factors: Tensor, tensors: list[Tensor]) -> Any:
    """Give a list kernel one factor for each tensor. With 0-dim ones it would launch once each."""
    if factors.is_cpu and type(factors) is Tensor:
        return factors.tolist()
    sizes = [tensor.numel() for tensor in tensors]
    parts = torch.cat(list(map(Tensor.expand, factors.unbind(), sizes))).split(sizes)
    return [part.as_strided(t.shape, t.stride()) for part, t in zip(parts, tensors, strict=True)]


def _bias(step: Tensor, rate: Tensor) -> Tensor:
    """1 − β^step for β = 1 − rate, without the cancellation."""
    return -torch.expm1(step * torch.log1p(-rate))
