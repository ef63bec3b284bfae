"""As many CPU threads as there are free cores.

torch's threads wait for each other after every operation. When another program takes the core of
one of them, all wait until it is back, and a small network trains many times slower than on one
thread.
"""

import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import psutil
import torch

LOOK_EVERY = 0.5  # seconds
QUIET_LOOKS = 4  # in a row, before threads are added again


class FreeCores:
    """Counts the cores that other programs have left free since the last call."""

    def __init__(self) -> None:
        self._last = self._clocks()

    def __call__(self) -> float:
        before, self._last = self._last, self._clocks()
        wall, usable = (now - then for now, then in zip(self._last, before, strict=True))
        return usable / wall

    @staticmethod
    def _clocks() -> tuple[float, float]:
        """The time, and the seconds that this process's cores were idle or worked for it."""
        cores = psutil.cpu_times(percpu=True)
        if hasattr(os, "sched_getaffinity") and max(os.sched_getaffinity(0)) < len(cores):
            cores = [cores[index] for index in os.sched_getaffinity(0)]
        idle = sum(core.idle + getattr(core, "iowait", 0) for core in cores)
        return time.monotonic(), idle + time.process_time()


@contextmanager
def shared_cores(fixed: int | None, say: Callable[[str], None]) -> Iterator[Callable[[], None]]:
    """Yields a function to call after each step. On an idle machine it never changes anything."""
    most = torch.get_num_threads()
    free_cores, due, quiet, said = FreeCores(), time.monotonic() + LOOK_EVERY, 0, False

    def adjust() -> None:
        nonlocal due, quiet, said
        if fixed or most == 1 or time.monotonic() < due:
            return
        due = time.monotonic() + LOOK_EVERY
        # One busy program beside two threads on two cores leaves 4/3 to 3/2 of a core.
        wanted, threads = min(max(int(free_cores() + 0.3), 1), most), torch.get_num_threads()
        quiet = quiet + 1 if wanted > threads else 0
        if wanted < threads or quiet >= QUIET_LOOKS:
            torch.set_num_threads(wanted)
            if not said:
                say(f"Other programs are busy: using {wanted} of {most} threads while they are.")
            said = True

    try:
        torch.set_num_threads(fixed or most)
        yield adjust
    finally:
        torch.set_num_threads(most)
