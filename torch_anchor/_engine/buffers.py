"""The tensors that an optimizer keeps for one parameter, and their fit to that parameter."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .shards import spread_like

COUNTER = "step"
"""The one buffer that is a single number. Its name is Adam's, so that Adam's checkpoints load."""

REMAINDER = "remainder"
"""What rounding took from a 16-bit weight. Without it a small pull would round to nothing."""

WIDER = {torch.float16: torch.float32, torch.bfloat16: torch.float32}


class Buffers(NamedTuple):
    """What an optimizer keeps for each parameter of a group."""

    names: tuple[str, ...]
    positions: tuple[str, ...]
    """Those that hold a point, and so start at the weights. The others start at zero."""
    occasional: frozenset[str]
    """Those that go when an option has no more use for them. Other code's entries stay."""

    @property
    def claimed(self) -> set[str]:
        """The keys of a parameter's state that are not other code's."""
        return {*self.names, *self.occasional, REMAINDER}


def names_for(dtype: torch.dtype, names: Sequence[str]) -> Sequence[str]:
    """A method's buffers, and the one that a parameter of this dtype adds."""
    return (*names, REMAINDER) if dtype in WIDER else names


@torch.inference_mode(False)  # or buffers made during validation could never be updated
def fit(
    param: Tensor, buffers: Buffers, state: Mapping[str, Any], copy: bool = False
) -> dict[str, Any]:
    """The buffers of ``state`` on the parameter's device, in its layout, and in 32 bits or more."""
    names, positions, claimed = buffers.names, buffers.positions, buffers.claimed
    dtype = WIDER.get(param.dtype, param.dtype)
    dense = param if param.is_contiguous() else torch.empty_like(param, device="meta")
    layout = (type(param.data), dtype, param.device, dense.stride())
    fitted: dict[str, Any] = {}
    for name in names_for(param.dtype, names):
        old: Any = state.get(name)
        if old is None or getattr(old, "is_meta", False):
            old = param.detach() if name in positions else None
        if name == COUNTER and isinstance(old, Tensor):
            fitted[name] = old.to(param.device, torch.float32, copy=copy)
        elif name == COUNTER:
            fitted[name] = torch.full((), old or 0, dtype=torch.float32, device=param.device)
        elif old is None:
            fitted[name] = torch.zeros_like(param, dtype=dtype)
        elif old.shape != param.shape:
            raise ValueError(
                f"The optimizer's {name!r} has the shape {tuple(old.shape)}, but its parameter has "
                f"{tuple(param.shape)}. Use the model that it belongs to, or a new optimizer."
            )
        elif copy or old is not state.get(name) or _layout(old) != layout:
            fitted[name] = torch.empty_like(param, dtype=dtype).copy_(
                spread_like(old.detach(), param)
            )
        else:
            fitted[name] = old
    return fitted | {name: value for name, value in state.items() if name not in claimed}


def refit(param: Tensor, buffers: Buffers, entry: dict[str, Any]) -> None:
    """`fit` in place, since a wrapper may hold on to the entry."""
    fitted = fit(param, buffers, entry)
    entry.clear()
    entry.update(fitted)


def _layout(tensor: Any) -> tuple[object, ...]:
    return type(tensor), tensor.dtype, tensor.device, tensor.stride()
