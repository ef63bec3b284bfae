"""The example's process among others: torchrun's ranks, and signals to stop."""

import os
import signal
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

PATIENCE = timedelta(days=1)  # The others wait while rank 0 decodes a large folder.


@contextmanager
def process_group(device: torch.device) -> Iterator[torch.device]:
    """Join the other processes, if torchrun started this one. Yields this process's device."""
    if not dist.is_available() or not dist.is_torchelastic_launched():
        yield device
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    # With gloo beside nccl, agreeing on when to stop never waits for the GPU.
    backend = "cpu:gloo,cuda:nccl" if device.type == "cuda" else "gloo"
    dist.init_process_group(backend, timeout=PATIENCE)
    try:
        yield device
    finally:
        dist.destroy_process_group()


def rank_and_processes() -> tuple[int, int]:
    joined = dist.is_available() and dist.is_initialized()
    return (dist.get_rank(), dist.get_world_size()) if joined else (0, 1)


def largest_across_processes(value: int) -> int:
    values = torch.tensor(value)
    if rank_and_processes()[1] > 1:
        dist.all_reduce(values, dist.ReduceOp.MAX)
    return int(values)


def from_rank_zero(value: Any) -> Any:
    """Rank 0's value, on every process. A tensor is filled in place."""
    if rank_and_processes()[1] == 1:
        return value
    if isinstance(value, Tensor):
        dist.broadcast(value, src=0)
        return value
    dist.broadcast_object_list(values := [value])
    return values[0]


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM in a list, so that training can stop between two steps."""
    received: list[int] = []
    handlers = {
        number: signal.signal(number, lambda number, frame: received.append(number))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield received
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
