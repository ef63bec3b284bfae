"""Declares the tensors that an optimizer keeps for one parameter, and fits them to it."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .shards import gathered, is_sharded, local, row_ranks, spread_like

COUNTER = "step"
"""The number of steps that a parameter has taken, under the name that Adam's checkpoints use."""

REMAINDER = "remainder"
"""The Kahan compensation of a 16-bit weight. Without it a small step would round to nothing."""

WIDER = {torch.float16: torch.float32, torch.bfloat16: torch.float32}


class Buffer(NamedTuple):
    """Declares one tensor of a parameter's state. A load never rounds it to the weights' dtype.

    Examples:
        >>> Buffer(shape=(8, 8), dtype=torch.float64).starts_at_weights
        False
    """

    shape: tuple[int, ...] | None = None
    """None gives it the parameter's shape, memory layout and sharding."""
    dtype: torch.dtype | None = None
    """None gives it the parameter's dtype, or float32 for a 16-bit parameter."""
    starts_at_weights: bool = False
    """Whether it starts as a copy of the parameter. Otherwise it starts at zero."""
    by_rows: bool = False
    """Whether under FSDP2 a buffer with a shape of its own is cut by rows, as the parameter is."""


Declaration = Mapping[str, Buffer | None]
"""A parameter's state by name. None marks an entry that the options have no use for now."""

STEP_COUNT = Buffer((), torch.float32)


def needed(declared: Declaration) -> Sequence[str]:
    """Return the names that the state must hold."""
    return [name for name, buffer in declared.items() if buffer]


@torch.inference_mode(False)  # or buffers made during validation could never be updated
def fit(
    param: Tensor, declared: Declaration, state: Mapping[str, Any], copy: bool = False
) -> dict[str, Any]:
    """Return ``state`` with each buffer as it is declared. Other code's entries stay."""
    # A script that resizes a parameter and Adam's moments does not know of our other buffers.
    was_resized = not copy and getattr(state.get("exp_avg"), "shape", None) == param.shape
    fitted = {}
    for name, buffer in ((name, buffer) for name, buffer in declared.items() if buffer):
        old, shape = state.get(name), param.shape if buffer.shape is None else buffer.shape
        if name == COUNTER and isinstance(old, int | float):
            old = torch.tensor(old, device="cpu")
        elif name == COUNTER and old is not None and old.dim():
            old = old.reshape(())
        if old is None or old.is_meta or (was_resized and old.shape != shape):
            old = param.detach() if buffer.starts_at_weights else None
        if old is not None and old.shape != shape:
            raise ValueError(
                f"The optimizer's {name!r} has the shape {tuple(old.shape)}, but its parameter "
                f"needs {tuple(shape)}. Use the model that it belongs to, or a new optimizer."
            )
        fitted[name] = _placed(old, param, buffer, copy or old is not state.get(name))
    return fitted | {name: value for name, value in state.items() if name not in declared}


def refit(param: Tensor, declared: Declaration, entry: dict[str, Any]) -> None:
    """Apply `fit` in place, since a wrapper may hold on to the entry."""
    fitted = fit(param, declared, entry)
    entry.clear()
    entry.update(fitted)


def unrounded(remainder: Tensor, rounded: Tensor) -> Tensor:
    """Return 16-bit weights plus their remainder. A weight that was overwritten has none."""
    return consistent(remainder + rounded, rounded)


def consistent(exact: Tensor, rounded: Tensor) -> Tensor:
    """Return ``exact`` where it rounds to the 16-bit weight, and elsewhere that weight."""
    differences = exact.to(rounded.dtype).view(torch.int16).bitwise_xor_(rounded.view(torch.int16))
    may_look = type(exact) is Tensor and exact.is_cpu and exact.numel()  # it is cheaper than where
    if may_look and not any(torch.stack(differences.aminmax()).tolist()):
        return exact
    return torch.where(differences == 0, exact, rounded)


@contextlib.contextmanager
def exact_weights(param: Tensor, entry: Mapping[str, Any]) -> Iterator[Tensor]:
    """Yield the weights in 32 bits or more, and round what the block makes of them."""
    if param.dtype not in WIDER:
        yield param
        return
    rounded, exact = local(param), local(entry[REMAINDER])
    exact.copy_(unrounded(exact, rounded))
    yield entry[REMAINDER]
    exact.sub_(rounded.copy_(exact))


def _placed(old: Tensor | None, param: Tensor, buffer: Buffer, copy: bool) -> Tensor:
    dtype, device = buffer.dtype or WIDER.get(param.dtype, param.dtype), param.device
    if buffer.shape is not None:
        if old is None:
            old = torch.zeros(buffer.shape, dtype=dtype, device=device)
        if not (buffer.by_rows and row_ranks(param)):
            old = gathered(old)
        elif not is_sharded(old):
            old, copy = spread_like(old, param), True  # A view would keep the whole alive.
        return old.to(device, dtype, copy=copy)
    if old is None:
        return torch.zeros_like(param, dtype=dtype)
    dense = param if param.is_contiguous() else torch.empty_like(param, device="meta")
    layout = type(old), old.dtype, old.device, old.stride()
    if not copy and layout == (type(param.data), dtype, device, dense.stride()):
        return old
    return torch.empty_like(param, dtype=dtype).copy_(spread_like(old.detach(), param))
