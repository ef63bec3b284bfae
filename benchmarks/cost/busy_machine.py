"""The demo's speed while other programs keep the cores busy.

Run: python -m benchmarks.cost.busy_machine [--busy 2]

The ways to choose the number of threads take turns, beside the same busy processes.
"""

import argparse
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import ExitStack

import torch

from examples.trainer.batches import batches
from examples.trainer.flags import make_parser
from examples.trainer.images.data import load_images
from examples.trainer.loop import Gan
from examples.trainer.preparation import Run, complete
from examples.trainer.threads import shared_cores

# It ends with its parent, even if that is killed.
BUSY = "import os\nparent = os.getppid()\nwhile os.getppid() == parent: sum(range(10**5))"


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--busy", type=int, default=2, help="other processes")
    parser.add_argument("--seconds", type=float, default=12, help="of each turn")
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args(argv)
    complete(flags := make_parser().parse_args(["--optimizer", "adaptive-adam"]))
    gan, cpu = Gan(flags, 1, torch.device("cpu")), torch.device("cpu")
    data = batches(Run(flags, load_images(flags.data, flags.size), 0, None), 0, cpu)
    most = torch.get_num_threads()
    choices = {"--threads 1": 1, f"--threads {most}": most, "the default": None}
    speeds = dict.fromkeys(choices, 0.0)
    with ExitStack() as stack:
        for _ in range(options.busy):
            process = stack.enter_context(subprocess.Popen([sys.executable, "-c", BUSY]))
            stack.callback(process.kill)
        for name, threads in list(choices.items()) * options.rounds:
            with shared_cores(threads, lambda _: None) as adjust:
                start, steps = time.monotonic(), 0
                while (seconds := time.monotonic() - start) < options.seconds or not steps:
                    gan.step(next(data))
                    adjust()
                    steps += 1
            speeds[name] += steps / seconds / options.rounds
    for name, speed in speeds.items():
        print(
            f"{name}: {speed:.0f} steps a second, {speed / speeds['--threads 1']:.2f} of one thread"
        )
    return speeds


if __name__ == "__main__":
    main()
