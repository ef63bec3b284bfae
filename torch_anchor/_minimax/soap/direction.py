"""The direction of each weight: its gradient over its root mean square, in the eigenbasis."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._base.options import Group
from ..._engine import shards
from ..._engine.adam_kernels import per_tensor
from ..._engine.buffers import Buffer
from ..._engine.jobs import block_size
from ..._engine.operations import precision_of
from ..._engine.sampling import real_shape
from . import eigenbasis, layers
from .eigenbasis import Axes
from .layers import Entry, Layers, Rows, cut

_WARM_UP = 50  # steps, in which the variance and the bases settle
_LARGEST_SIZE = 0.2  # Equalised layers and embeddings start at 1, and would take too long steps.
_VECTOR_SIZE = 0.1  # A bias starts at zero and a gain at one, and neither says how far to go.
_DAMPING = 0.02  # of the mean variance. It keeps a direction without signal from a full step.
_TINY = 1e-36


class Chunk(NamedTuple):
    """Parameters of one dtype, device and sharding that step together: small ones, or one large."""

    params: list[Tensor]
    entries: list[Entry]
    steps: list[int]
    """The number of each one's step, from 1."""


def axes_of(param: Tensor, group: Group) -> Axes | None:
    """Return how a parameter is rotated. A complex one counts as pairs of real numbers."""
    return eigenbasis.axes_of(real_shape(param)) if group["rotate"] else None


def is_weight(param: Tensor) -> bool:
    """Tell a layer's weights from a bias, a gain or a scalar."""
    return param.dim() > 1 and param.numel() > param.shape[0]


def declare(param: Tensor, group: Group) -> dict[str, Buffer | None]:
    """Declare the state.

    ``scales`` holds the steps that counted, the mean variance, the size, the number of entries,
    and the first weights' squared norm.
    """
    axes, dtype = axes_of(param, group), precision_of(param)
    variance = Buffer(axes.rotated_shape if axes else real_shape(param), dtype)
    return {"scales": Buffer((5,), dtype), "variance": variance, **layers.declare(axes, dtype)}


def compute(
    chunk: Chunk, group: Group, agree: Callable[[Tensor], None]
) -> Iterator[tuple[Rows, list[Tensor]]]:
    """Take in a chunk's gradients, and yield its directions: a large tensor's in several slabs."""
    params, entries, _ = chunk
    batches, grads = _batches(chunk, group), list(map(shards.gradient, params))
    counts, rate, floor, length = _update_scales(entries, grads, group)
    all_count = type(counts) is Tensor and counts.is_cpu and all(counts.tolist())
    for batch in (batch for batch in batches if batch.samples):
        batch.forget(counts)
    grads = [shards.local(shards.gathered(grad)) for grad in grads]
    slabs = _slabs(params[0], batches[0].axes.widths[0] if batches else 1)
    for rows in slabs:
        given = [cut(grad, rows) for grad in grads]
        x = list(given) if all_count and given[0].dtype is rate.dtype else _cleaned(given, counts)
        for batch in batches:
            batch.rotate(x, rows)
        variances = [cut(entry["variance"], rows) for entry in entries]
        torch._foreach_lerp_(variances, torch._foreach_mul(x, x), per_tensor(rate, variances))
        steps = list(torch._foreach_add(variances, per_tensor(floor, variances)))
        torch._foreach_rsqrt_(steps)
        torch._foreach_mul_(steps, x)
        torch._foreach_mul_(steps, per_tensor(length, variances))
        for batch in batches:
            batch.rotate_back(steps, rows, given)
        steps = list(map(torch.view_as_complex, steps)) if params[0].is_complex() else steps
        yield rows, list(map(shards.spread_like, steps, params))
    for batch in batches:
        batch.learn(slabs, agree)


def squared_growth(params: list[Tensor], entries: list[Entry]) -> Tensor:
    """Return each layer's squared norm over that of its first weights."""
    first = torch.stack([entry["scales"] for entry in entries]).select(1, -1)
    return (_squared_norms(params, first.dtype) / first).nan_to_num_(1, 1)


def _batches(chunk: Chunk, group: Group) -> list[Layers]:
    alike = defaultdict(list)
    for place, (param, entry, step) in enumerate(zip(*chunk, strict=True)):
        if step == 1:
            _begin(param, entry)
        if axes := axes_of(param, group):
            alike[axes, step, param.shape].append(place)
    return [
        Layers(axes, [chunk.entries[place] for place in places], places, step)
        for (axes, step, _), places in alike.items()
    ]


def _begin(param: Tensor, entry: Entry) -> None:
    """Measure the layer's size: the geometric mean of its weights' RMS and that of a new layer.

    A trained layer is larger than a new one, and a step in full proportion would wreck it.
    """
    _, _, size, entry_count, first_square = entry["scales"].zero_().unbind()
    entry_count.fill_(max(1, math.prod(real_shape(param))))
    size.fill_(_VECTOR_SIZE)
    if is_weight(param):
        default = (3 * math.prod(real_shape(param)[1:])) ** -0.5  # of torch's initialisation
        found = (_squared_norms([param], size.dtype)[0] / entry_count).sqrt().nan_to_num(0)
        found.clamp_(min=default)
        size.copy_((found * default).sqrt().clamp(max=_LARGEST_SIZE))
        first_square.copy_(found.square() * entry_count)
    layers.begin(entry)


def _update_scales(entries: list[Entry], grads: list[Tensor], group: Group) -> tuple[Tensor, ...]:
    """Return for each layer: whether its gradient counts, the variance's rate and floor, its size.

    A gradient that is zero or not finite does not count, and leaves no trace in the state.
    """
    scales = [entry["scales"] for entry in entries]
    age, mean, size, entry_count, _ = (table := torch.stack(scales)).unbind(1)
    power = _squared_norms(grads, table.dtype).nan_to_num_(0, 0)
    counts = power.sign()
    rate = counts / age.add_(counts).clamp(1, 1 / (1 - float(group["betas"][1])))
    mean.lerp_(power.div_(entry_count), rate)
    torch._foreach_copy_(scales, table.unbind())
    floor = (mean * _DAMPING).add_(max(group["eps"] ** 2, _TINY))
    warmth = (age / _WARM_UP).clamp_(max=1)
    return counts, rate, floor, warmth.mul_(size) if group["relative_step"] else warmth


def _slabs(param: Tensor, width: int) -> Sequence[Rows]:
    """Cut a large tensor into runs of rows, at the borders of its blocks."""
    if param.numel() <= block_size(param) or shards.is_sharded(param):
        return [None]
    rows = width * max(1, block_size(param) * len(param) // (param.numel() * width))
    return [slice(start, start + rows) for start in range(0, len(param), rows)]


def _squared_norms(tensors: Sequence[Tensor], dtype: torch.dtype) -> Tensor:
    parts = list(map(shards.local, tensors))
    # On a CPU, a norm in another dtype first makes a copy.
    if len(parts) == 1 and parts[0].dtype is not dtype:
        slabs = [cut(parts[0], rows) for rows in _slabs(parts[0], 1)]
        squares = torch.stack(torch._foreach_norm(slabs, 2, dtype)).square_().sum(0, keepdim=True)
    else:
        squares = torch.stack(torch._foreach_norm(parts, 2, dtype)).square_()
    return shards.add_up_shards(squares, *shards.spread(tensors[0]))


def _cleaned(grads: list[Tensor], counts: Tensor) -> list[Tensor]:
    """Copy gradients into one block of memory, with zeros for those that do not count."""
    sizes = [grad.numel() for grad in grads]
    whole = counts.new_empty(sum(sizes))
    parts = [part.view(grad.shape) for part, grad in zip(whole.split(sizes), grads, strict=True)]
    torch._foreach_copy_(parts, grads)
    whole.nan_to_num_(0, 0, 0)
    torch._foreach_mul_(parts, per_tensor(counts, parts))
    return parts
