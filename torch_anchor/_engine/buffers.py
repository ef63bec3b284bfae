"""The tensors that an optimizer keeps for one parameter, and their fit to that parameter."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from .shards import spread_like

COUNTER = "step"
"""The one buffer that is a single number. Its name is Adam's, so that Adam's checkpoints load."""

REMAINDER = "remainder"
"""What rounding took from a 16-bit weight. Without it a small pull would round to nothing."""

WIDER = {torch.float16: torch.float32, torch.bfloat16: torch.float32}


@torch.inference_mode(False)  # or buffers made during validation could never be updated
def fit(
    param: Tensor, names: Sequence[str], state: Mapping[str, Tensor], copy: bool = False
) -> dict[str, Tensor]:
    """The named buffers on the parameter's device, in its layout, in at least single precision.

    Values come from ``state``. A missing anchor starts at the weights, anything else at zero.
    """
    dtype = WIDER.get(param.dtype, param.dtype)
    dense = param if param.is_contiguous() else torch.empty_like(param, device="meta")
    layout = (type(param.data), dtype, param.device, dense.stride())
    fitted = {}
    for name in (*names, REMAINDER) if param.dtype in WIDER else names:
        old = state.get(name)
        if old is None or old.is_meta:
            old = param.detach() if name == "anchor" else None
        if name == COUNTER:
            counter = torch.as_tensor(0 if old is None else old)
            fitted[name] = counter.to(param.device, torch.float32, copy=copy)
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
    return fitted


def _layout(tensor: Tensor) -> tuple[object, ...]:
    return type(tensor), tensor.dtype, tensor.device, tensor.stride()
