"""What each process trains on."""

from collections.abc import Iterator
from itertools import islice

import torch

from .images.data import shuffled_batches, to_unit_range
from .loop import Batch
from .model import NOISE_SIZE
from .preparation import Run
from .processes import from_rank_zero, rank_and_processes


def batches(run: Run, start: int, device: torch.device) -> Iterator[Batch]:
    """This process's share of each batch, from step `start` on.

    Every process draws the whole batch's noise on the CPU. So there is one random state to save,
    and a run can resume on another device or number of processes.
    """
    rank, processes = rank_and_processes()
    order = shuffled_batches(len(run.images), run.flags.batch_size, run.flags.seed)
    for indices in islice(order, start, None):
        real = to_unit_range(from_rank_zero(run.images[indices].contiguous()))
        whole = real, torch.randn(len(real), NOISE_SIZE), torch.rand(len(real))
        yield Batch(*(part[rank::processes].to(device) for part in whole))
