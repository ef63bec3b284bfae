"""Work on many tensors at once: how much goes together, and what all optimizers do to lists."""

from collections.abc import Sequence

import torch
from torch import Tensor

# Elements per block. This bounds every temporary. On a CPU it also keeps a block in the cache from
# one kernel to the next; an accelerator gains more from few launches.
CPU_BLOCK, _ACCELERATOR_BLOCK = 1 << 18, 1 << 24

# On a CPU a number would be wrapped anew for each tensor.
_ONE = torch.ones((), dtype=torch.float32, device="cpu")


def count_step(counters: list[Tensor]) -> None:
    """Add one to each counter."""
    if counters[0].is_cpu and type(counters[0]) is Tensor:
        torch._foreach_add_(counters, [_ONE] * len(counters))
    else:
        torch._foreach_add_(counters, 1)


def block_size(tensor: Tensor, on_cpu: int = CPU_BLOCK) -> int:
    """The most entries that are worked on together, on this tensor's device."""
    return on_cpu if tensor.is_cpu else _ACCELERATOR_BLOCK


def sparse_error(grad: Tensor) -> RuntimeError:
    """The refusal of a gradient that is not dense."""
    return RuntimeError(
        f"A parameter of shape {tuple(grad.shape)} has a sparse gradient, and this optimizer's "
        "step is dense. Build the layer with sparse=False, or give it to torch.optim.SparseAdam."
    )


def concatenated(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate tensors. A single one is returned as it is, without a copy."""
    return parts[0] if len(parts) == 1 else torch.cat(tuple(parts))
