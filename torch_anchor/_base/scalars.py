"""Numbers that may live on a device, where the host must not read them."""

from typing import Any

import torch
from torch import Tensor

Scalar = float | Tensor
_DOUBLE = (torch.float64, torch.complex128)


def is_number(scalar: Scalar, number: float) -> bool:
    """Whether the scalar is known to equal the number without a read from the device."""
    return (type(scalar) is float or not isinstance(scalar, Tensor)) and scalar == number


def step_size_of(group: dict[str, Any]) -> Any:
    """The group's lr as a number, unless reading it would make the host wait for a device."""
    if type(lr := group["lr"]) is float:
        return lr
    stays = isinstance(lr, Tensor) and (not lr.is_cpu or group.get("capturable"))
    return lr.detach().reshape(()) if stays else float(lr)


def precision_of(like: Tensor) -> torch.dtype:
    """The real dtype with the precision of ``like``, but at least single."""
    return torch.float64 if like.dtype in _DOUBLE else torch.float32


def beside(like: Tensor, value: Any) -> Tensor:
    """A scalar on the device of ``like``, in its precision but at least single."""
    dtype, device = precision_of(like), like.device
    if not isinstance(value, Tensor):  # a copy from the host would wait, and cannot be captured
        return torch.full((), value, dtype=dtype, device=device)
    fits = value.dtype is dtype and value.device == device and not value.dim()
    return value if fits else value.to(device, dtype).reshape(())


def larger(a: Any, b: Any) -> Any:
    """The larger of two scalars, without a read from the device."""
    if type(a) is type(b) is float:
        return max(a, b)
    if isinstance(a, Tensor):
        return a.clamp(min=beside(a, b) if isinstance(b, Tensor) else b)
    return larger(b, a) if isinstance(b, Tensor) else max(a, b)


def smaller(a: Any, b: Any) -> Any:
    """The smaller of two scalars, without a read from the device."""
    return -larger(-a, -b)


def forgetting_rate(k: Any, order: float) -> Any:
    """The newest point's weight in an average that forgets its start like k^−order."""
    return order / (k + order)
