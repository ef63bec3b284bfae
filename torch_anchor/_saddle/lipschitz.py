"""The norm of a Jacobian, from products with it."""

from collections.abc import Sequence

import torch
from torch import Tensor


def differentiate(
    outputs: Sequence[Tensor], inputs: Sequence[Tensor], weights: Sequence[Tensor]
) -> list[Tensor]:
    """The differentiable product Jᵀ·weights. Constant outputs and unused inputs count as zero."""
    live = [(out, w) for out, w in zip(outputs, weights, strict=True) if out.requires_grad]
    if not live or not inputs:
        return [torch.zeros_like(tensor) for tensor in inputs]
    outs, factors = zip(*live, strict=True)
    return list(
        torch.autograd.grad(outs, inputs, factors, create_graph=True, materialize_grads=True)
    )


def jacobian_norm(field: Sequence[Tensor], point: Sequence[Tensor], iterations: int) -> float:
    """The largest singular value of ∂field/∂point, by power iteration on JᵀJ."""
    # Jᵀu is linear in u, so its derivative by u gives the forward product Jv.
    probes = [torch.zeros_like(part, requires_grad=True) for part in field]
    transposed = differentiate(field, point, probes)
    seeded = torch.Generator().manual_seed(0)  # leaves the user's random stream alone
    vector = [torch.randn(p.shape, generator=seeded, dtype=p.dtype, device="cpu") for p in point]
    vector = [part.to(p.device) for part, p in zip(vector, point, strict=True)]
    norm = _normalise(vector)
    for _ in range(iterations):
        for outputs, inputs in ((transposed, probes), (field, point)):
            vector = [part.detach().clone() for part in differentiate(outputs, inputs, vector)]
            norm = _normalise(vector)
    return norm


def _normalise(vector: list[Tensor]) -> float:
    norm = sum(float(torch.linalg.vector_norm(part)) ** 2 for part in vector) ** 0.5
    torch._foreach_div_(vector, norm or 1.0)
    return norm
