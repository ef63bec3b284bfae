"""Keeps an extra forward pass from using up the random numbers of a run."""

from collections.abc import Iterable
from contextlib import AbstractContextManager

import torch
from torch import Tensor


def forked(tensors: Iterable[Tensor]) -> AbstractContextManager[None]:
    """Restore torch's random state afterwards, on the CPU and on these tensors' devices."""
    devices = {tensor.device for tensor in tensors if not tensor.is_cpu}
    kind = next((device.type for device in devices), "cuda")
    return torch.random.fork_rng(devices, device_type=kind)
