"""Tensors that are spread over processes: the local part, and sums over all parts."""

import contextlib
import functools
import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

ORDINARY = (torch.nn.Parameter, Tensor)


def is_sharded(tensor: Tensor) -> bool:
    """Whether this is a DTensor, as under FSDP2. Asking does not import their slow module."""
    return type(tensor) not in ORDINARY and hasattr(type(tensor), "to_local")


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
    return replicated.redistribute(placements=param.placements).to(whole.device)


def whole_of(part: Tensor, param: Any) -> Tensor:
    """The whole tensor, like ``param``, of which ``part`` is the `local` view."""
    part = torch.view_as_complex(part) if param.is_complex() else part
    if not is_sharded(param):
        return part
    from torch.distributed.tensor import DTensor

    layout = {"shape": param.shape, "stride": param.stride()}
    shard = DTensor.from_local(part, param.device_mesh, param.placements, **layout)
    return shard.full_tensor().to(part.device)  # It has gone to the mesh's device.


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
    with _on_the_mesh(part, mesh) as shared:
        for axis in (axis for axis, each in enumerate(placements) if not each.is_replicate()):
            dist.all_reduce(shared, group=mesh.get_group(axis))
    return shared.to(part.device)


def row_ranks(param: Any) -> Any:
    """The process group over which a tensor is cut by its rows alone, or else None."""
    mesh, placements = spread(param)
    cuts = [(axis, each) for axis, each in enumerate(placements) if not each.is_replicate()]
    is_by_rows = len(cuts) == 1 and type(cuts[0][1]).__name__ == "Shard" and cuts[0][1].dim == 0
    return mesh.get_group(cuts[0][0]) if is_by_rows else None


def rows_of(param: Tensor, rows: int) -> list[slice]:
    """Each of the `row_ranks`' part of a tensor with so many rows."""
    ranks = row_ranks(param).size()
    ends = [min(rows, rank * math.ceil(rows / ranks)) for rank in range(ranks + 1)]
    return [slice(*pair) for pair in pairwise(ends)]


def exchange_rows(part: Tensor, held: list[slice], wanted: list[slice], param: Any) -> Tensor:
    """Return those of this rank's ``wanted`` rows that exist. Each rank has the ``held`` ones."""
    group = row_ranks(param)
    rank, moves = group.rank(), [[_common(rows, each) for each in wanted] for rows in held]
    start = held[rank].start
    sent = [part[rows.start - start :][: len(rows)] if rows else part[:0] for rows in moves[rank]]
    if not any(rows for a, each in enumerate(moves) for b, rows in enumerate(each) if a != b):
        return sent[rank]
    own, sent[rank] = sent[rank], part[:0]
    counts = [len(each[rank]) * (source != rank) for source, each in enumerate(moves)]
    with _on_the_mesh(torch.cat(sent).contiguous(), param.device_mesh) as shared:
        received = shared.new_empty(sum(counts), *part.shape[1:])
        dist.all_to_all_single(received, shared, counts, list(map(len, sent)), group=group)
    before, after = received.to(part.device).tensor_split([sum(counts[:rank])])
    return torch.cat([before, own, after])


def _common(a: slice, b: slice) -> range:
    return range(max(a.start, b.start), min(a.stop, b.stop))


@contextlib.contextmanager
def _on_the_mesh(part: Tensor, mesh: Any) -> Iterator[Tensor]:
    """FSDP2's CPU offload leaves the shards on the host, which NCCL does not serve."""
    shared = part if part.device.type == mesh.device_type else part.to(mesh.device_type)
    try:
        yield shared
    except RuntimeError as error:
        if "No backend type" not in str(error):
            raise
        raise RuntimeError(
            f"The optimizer's ranks talk on {shared.device.type}, and the process group has no "
            'backend there. Start it with init_process_group("cuda:nccl,cpu:gloo").'
        ) from error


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
