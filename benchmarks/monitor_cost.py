"""The share of the demo's training time that Monitor takes.

Run: python benchmarks/monitor_cost.py

That share is smaller than the noise of a whole training run. So the monitor is timed where it
stands out, around the optimizers' steps alone, in turns with the real training loop.
"""

import argparse
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path

import torch

from torch_anchor import Monitor

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from gan_model import NOISE_SIZE  # noqa: E402
from train_gan import ADAM_OPTIONS, Batch, Gan, make_parser  # noqa: E402

WINDOW = 100


def seconds(run: Callable[[], object]) -> float:
    """CPU time of all threads, so that TensorBoard's writing counts too."""
    start = time.process_time()
    for _ in range(WINDOW):
        run()
    return time.process_time() - start


def main(argv: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=10)
    rounds = parser.parse_args(argv).rounds
    torch.set_num_threads(1)
    flags = make_parser().parse_args(["--size", "8", "--lr", str(ADAM_OPTIONS["lr"])])
    flags.anchor, size = "average", flags.batch_size
    batch = Batch(torch.rand(size, 1, 8, 8), torch.randn(size, NOISE_SIZE), torch.rand(size))
    training, bare, watched = (Gan(flags, 1, torch.device("cpu")) for _ in range(3))

    def steps_alone(gan: Gan) -> Callable[[], object]:
        gan.step(batch)  # leaves gradients to step on
        return lambda: [optimizer.step() for optimizer in gan.optimizers.values()]

    runs = [lambda: training.step(batch), steps_alone(bare), steps_alone(watched)]
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory())
        for name, optimizer in watched.optimizers.items():
            stack.enter_context(Monitor(optimizer, folder, name=name))
        times = torch.tensor([[seconds(run) for run in runs] for _ in range(rounds)])
    whole, without, with_monitor = times.sum(0).tolist()
    print(f"Monitor on both players: {(with_monitor - without) / whole:.2%} of the training time")


if __name__ == "__main__":
    main()
