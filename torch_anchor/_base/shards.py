"""Tensors that are spread over processes: the local part, and sums over all parts."""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

_ORDINARY = (torch.nn.Parameter, Tensor)


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, as under FSDP2. Asking does not import their slow module."""
    return type(tensor) not in _ORDINARY and hasattr(type(tensor), "to_local")


def local(tensor: Any) -> Tensor:
    """This process's entries of a tensor, as real numbers and without a copy."""
    if is_sharded(tensor):
        tensor = tensor.to_local()
    return torch.view_as_real(tensor.resolve_conj()) if tensor.is_complex() else tensor


def real_shape(tensor: Tensor) -> tuple[int, ...]:
    """The whole shape, with a complex entry as a pair of real ones."""
    return (*tensor.shape, 2) if tensor.is_complex() else tensor.shape


def spread(param: Any) -> tuple[Any, tuple[Any, ...]]:
    """The mesh and the placements of a parameter."""
    return (param.device_mesh, param.placements) if is_sharded(param) else (None, ())


def corner(tensor: Any) -> Sequence[int]:
    """The index, in the whole tensor, of the first entry that this process holds."""
    if not is_sharded(tensor):
        return (0,) * tensor.dim()
    return _corner(tensor.shape, *spread(tensor))


@functools.cache
def _corner(*layout: Any) -> Sequence[int]:
    from torch.distributed.tensor._utils import compute_local_shape_and_global_offset

    return compute_local_shape_and_global_offset(*layout)[1]


def gradient(param: Any) -> Tensor:
    """``param.grad``, spread over the processes as the parameter is."""
    grad = param.grad
    if grad is not None and is_sharded(param) and grad.placements != param.placements:
        return grad.redistribute(placements=param.placements)
    return grad


def field(param: Tensor, group: dict[str, Any]) -> Tensor:
    """This process's entries of G: the gradient, with ``maximize`` applied."""
    entries = local(gradient(param).to_dense())
    return -entries if group.get("maximize") else entries


def gathered(tensor: Any) -> Tensor:
    """All entries of a tensor, on every process."""
    return tensor.full_tensor() if is_sharded(tensor) else tensor


def spread_like(whole: Tensor, param: Any) -> Tensor:
    """A tensor that every process holds, cut up as ``param`` is."""
    if is_sharded(whole) or not is_sharded(param):
        return whole
    from torch.distributed.tensor import DTensor

    replicated = DTensor.from_local(whole, param.device_mesh, run_check=False)
    return replicated.redistribute(placements=param.placements)


def whole_of(part: Tensor, param: Any) -> Tensor:
    """The whole tensor, like ``param``, of which ``part`` is the `local` view."""
    part = torch.view_as_complex(part) if param.is_complex() else part
    if not is_sharded(param):
        return part
    from torch.distributed.tensor import DTensor

    layout = {"shape": param.shape, "stride": param.stride()}
    return DTensor.from_local(part, param.device_mesh, param.placements, **layout).full_tensor()


def dot(a: Tensor, b: Tensor) -> Tensor:
    """The inner product of two `local` tensors, accumulated in at least single precision."""
    dtype = torch.promote_types(torch.promote_types(a.dtype, b.dtype), torch.float32)
    return torch.dot(a.reshape(-1).to(dtype), b.reshape(-1).to(dtype))


def total(rows: Sequence[tuple[Any, Sequence[Tensor]]], width: int) -> list[float]:
    """Sum ``width`` local scalars per parameter over the parameters and over their shards.

    Every rank must call this, and every rank gets the same numbers.
    """
    layouts: dict[Any, list[Tensor]] = defaultdict(list)
    for param, values in rows:
        layouts[(param.device, *spread(param))].extend(values)
    sums = [0.0] * width
    for (_, mesh, placements), values in layouts.items():
        part = add_up_shards(torch.stack(values).view(-1, width).sum(0), mesh, placements)
        sums = [a + b for a, b in zip(sums, part.tolist(), strict=True)]
    return sums


def add_up_shards(part: Tensor, mesh: Any, placements: Sequence[Any]) -> Tensor:
    """Sum ``part``, which may be overwritten, over the processes that hold different shards."""
    if mesh is None:
        return part
    # FSDP2's CPU offload leaves the shards on the host, which NCCL does not serve.
    shared = part if part.device.type == mesh.device_type else part.to(mesh.device_type)
    for axis in (axis for axis, placement in enumerate(placements) if not placement.is_replicate()):
        try:
            dist.all_reduce(shared, group=mesh.get_group(axis))
        except RuntimeError as error:
            if "No backend type" not in str(error):
                raise
            raise RuntimeError(
                f"The optimizer sums over shards on {shared.device.type}, and the process group "
                'has no backend there. Start it with init_process_group("cuda:nccl,cpu:gloo").'
            ) from error
    return shared.to(part.device)


def gradient_norm_squared(params: Sequence[Tensor]) -> float:
    """The squared norm of all gradients that exist, the same on every rank."""
    parts = ((param, _entries(param)) for param in params if param.grad is not None)
    return total([(param, [dot(part, part)]) for param, part in parts], 1)[0]


def gradients_are_finite(params: Sequence[Tensor]) -> bool:
    """Whether no gradient holds an infinity or a NaN, the same on every rank."""
    if math.isfinite(gradient_norm_squared(params)):
        return True
    # The squares of finite entries can overflow too.
    rows = [(p, [(~_entries(p).isfinite()).sum()]) for p in params if p.grad is not None]
    return total(rows, 1) == [0]


def _entries(param: Tensor) -> Tensor:
    grad = gradient(param)
    return local(grad.coalesce().values() if grad.is_sparse else grad)
