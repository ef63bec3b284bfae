"""Work on many tensors at once: how much goes together, and what all optimizers do to lists."""

import contextlib
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

# Elements per block. This bounds every temporary. On a CPU it also keeps a block in the cache from
# one kernel to the next; an accelerator gains more from few launches.
CPU_BLOCK, _ACCELERATOR_BLOCK = 1 << 18, 1 << 24

Item = TypeVar("Item", bound=Sequence[Any])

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


def integers(values: Sequence[int], device: torch.device) -> Tensor:
    """Return some integers on a device."""
    return torch.tensor(values, dtype=torch.long, device="cpu").to(device)


def slabs(tensor: Tensor, width: int = 1) -> Sequence[Any]:
    """Return slices that cut a large tensor into multiples of so many rows, or else one None."""
    if tensor.numel() <= block_size(tensor):
        return [None]
    rows = width * max(1, block_size(tensor) * len(tensor) // (tensor.numel() * width))
    return [slice(start, start + rows) for start in range(0, len(tensor), rows)]


def runs(items: Iterable[Item]) -> list[list[Item]]:
    """Sort items into runs whose first tensors have one device and dtype, and fit into a block."""
    kinds, found = defaultdict(list), list[list[Item]]()
    for item in items:
        kinds[item[0].device, item[0].dtype].append(item)
    for kind in kinds.values():
        size = math.inf
        for item in kind:
            if (size := size + item[0].numel()) > block_size(item[0]):
                found.append([])
                size = item[0].numel()
            found[-1].append(item)
    return found


def flattened(tensors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    """Copy tensors into one new vector. Return that, and its view of each."""
    sizes = [tensor.numel() for tensor in tensors]
    vector = tensors[0].new_empty(sum(sizes))
    views = list(map(Tensor.view_as, vector.split(sizes), tensors))
    torch._foreach_copy_(views, list(tensors))
    return vector, views


@contextlib.contextmanager
def as_vectors(lists: Iterable[Sequence[Tensor]]) -> Iterator[list[Tensor]]:
    """Yield a vector for each list of tensors, and write back what the block makes of them."""
    copies = [(list(tensors), *flattened(tensors)) for tensors in lists]
    yield [vector for _, vector, _ in copies]
    for tensors, _, views in copies:
        torch._foreach_copy_(tensors, views)


def sparse_error(grad: Tensor) -> RuntimeError:
    """The refusal of a gradient that is not dense."""
    return RuntimeError(
        f"A parameter of shape {tuple(grad.shape)} has a sparse gradient, and this optimizer's "
        "step is dense. Build the layer with sparse=False, or give it to torch.optim.SparseAdam."
    )


def concatenated(parts: Sequence[Tensor]) -> Tensor:
    """Concatenate tensors. A single one is returned as it is, without a copy."""
    return parts[0] if len(parts) == 1 else torch.cat(tuple(parts))
