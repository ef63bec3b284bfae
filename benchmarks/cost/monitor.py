"""The share of the demo's training time that Monitor takes.

Run: python -m benchmarks.cost.monitor

That share is smaller than the noise between two runs. So the monitor's hooks are timed inside one
run of the demo's loop, and the thread in which TensorBoard writes is added to them.
"""

import argparse
import tempfile
import time
from collections.abc import Callable, Sequence
from typing import Any

import torch

from examples.trainer.batches import batches
from examples.trainer.flags import make_parser
from examples.trainer.images.data import load_images
from examples.trainer.loop import Gan
from examples.trainer.preparation import Run, complete
from examples.trainer.records import MONITOR_EVERY
from torch_anchor import Monitor

WINDOW = 100


class TimedMonitor(Monitor):
    seconds = 0.0

    def _before(self, *arguments: Any) -> None:
        self._timed(super()._before, *arguments)

    def _after(self, *arguments: Any) -> None:
        self._timed(super()._after, *arguments)

    def _timed(self, hook: Callable[..., None], *arguments: Any) -> None:
        start = time.thread_time()
        hook(*arguments)
        self.seconds += time.thread_time() - start


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10, help=f"of {WINDOW} steps")
    parser.add_argument("--every", type=int, default=MONITOR_EVERY, help="default: the demo's")
    parser.add_argument("--optimizer", default="minimax-soap")
    options = parser.parse_args(argv)
    torch.set_num_threads(1)
    complete(flags := make_parser().parse_args(["--optimizer", options.optimizer]))
    gan, cpu = Gan(flags, 1, torch.device("cpu")), torch.device("cpu")
    data = batches(Run(flags, load_images(flags.data, flags.size), 0, None), 0, cpu)
    with tempfile.TemporaryDirectory() as folder:
        monitor = TimedMonitor(gan.optimizers, folder, options.every, quiet=True)
        process, thread = time.process_time(), time.thread_time()
        for _ in range(options.rounds * WINDOW):
            gan.step(next(data))
        monitor.close()
        whole = time.process_time() - process
        writing = whole - (time.thread_time() - thread)
    share = (monitor.seconds + writing) / whole
    print(f"Monitor on both players: {share:.2%} of the training time")
    print(f"Its hooks take {monitor.seconds / whole:.2%}, and writing {writing / whole:.2%}")


if __name__ == "__main__":
    main()
