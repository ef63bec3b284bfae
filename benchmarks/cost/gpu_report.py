"""Times the step on CUDA or MPS, and then runs the device tests, within eight minutes.

Run: make gpu-report

It needs only torch, torchvision and pytest, and exits with the status of the tests.
"""

import argparse
import platform
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

import torch

from .models import GANS, Shapes, our_optimizers, parameters, set_age

ROOT = Path(__file__).parents[2]
TESTS = "tests/engine/test_real_devices.py", "tests/engine/test_precision.py"
TIMINGS_SECONDS, TESTS_SECONDS = 330, 130
ROUNDS = 15
ORDINARY, REFRESHING = 1004, 1021  # a step of each kind

Step = Callable[[], object]
Steps = tuple[Step, Step]
"""What prepares a step, and the step, which alone is timed."""


def fused_adam(players: list[Any]) -> Steps:
    return lambda: None, _all([torch.optim.Adam(params, fused=True).step for params in players])


def ours(players: list[Any], step: int, wrap: Any = None, **options: Any) -> Steps:
    optimizers = our_optimizers(players, **options)
    _all([optimizer.step for optimizer in optimizers])()
    prepare = _all([partial(set_age, optimizer, step - 1) for optimizer in optimizers])
    return prepare, _all([wrap(each.step) if wrap else each.step for each in optimizers])


def captured(players: list[Any]) -> Steps:
    prepare, step = ours(players, ORDINARY, capturable=True)
    step()
    with torch.cuda.graph(graph := torch.cuda.CUDAGraph()):
        step()
    return prepare, graph.replay


WAYS: dict[str, Callable[[list[Any]], Steps]] = {
    "fused Adam": fused_adam,
    "ordinary": partial(ours, step=ORDINARY),
    "refreshing": partial(ours, step=REFRESHING),
    "captured": captured,
    "compiled": partial(ours, step=ORDINARY, wrap=torch.compile),
}


def _all(steps: list[Step]) -> Step:
    return lambda: [step() for step in steps]


def milliseconds(steps: Steps, device: str) -> tuple[float, float]:
    """The medians of the time until the step returns, and until the device has done it."""
    (prepare, step), wait, times = steps, torch.get_device_module(device).synchronize, []
    for _ in range(2 + ROUNDS):  # The first calls load the kernels.
        prepare()
        wait()
        start = time.perf_counter()
        step()
        host = time.perf_counter() - start
        wait()
        times.append((1000 * host, 1000 * (time.perf_counter() - start)))
    on_the_host, in_all = map(median, zip(*times[2:], strict=True))
    return on_the_host, in_all


def print_timings(models: dict[str, list[Shapes]], ways: Sequence[str], device: str) -> None:
    """Compiling takes longest, and so comes last. A failure must not cost the other rows."""
    order = [(model, way) for model in models for way in ways]
    for model, way in sorted(order, key=lambda pair: pair[1] == "compiled"):
        torch.compiler.reset()
        try:
            players = [parameters(shapes, device=device) for shapes in models[model]]
            cells = "{:.2f} | {:.2f}".format(*milliseconds(WAYS[way](players), device))
        except Exception as error:
            cells = f"{repr(error)[:300]} |"
        print(f"| {model} | {way} | {cells} |", flush=True)


def run(arguments: list[str], seconds: int) -> int:
    """Run a module, whose lines appear as it prints them, and return its status."""
    try:
        return subprocess.run(
            [sys.executable, "-um", *arguments], cwd=ROOT, timeout=seconds
        ).returncode
    except subprocess.TimeoutExpired:
        print(f"\nStopped {arguments[0]} after {seconds} seconds.", flush=True)
        return 1


def main(argv: Sequence[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    found = torch.accelerator.current_accelerator(check_available=True)
    add = parser.add_argument
    add("--device", choices=("cuda", "mps", "cpu"), default=found and found.type)
    add("--models", nargs="+", choices=GANS, default=list(GANS))
    add("--ways", nargs="+", choices=WAYS, default=list(WAYS))
    add("--timings-only", action="store_true", help="no tests, and no limit on the time")
    args = parser.parse_args(argv)
    if (device := args.device) is None:
        parser.error(
            f"torch {torch.__version__} found no GPU. Install a build for CUDA or MPS, or pass "
            "--device cpu to check the code."
        )
    if args.timings_only:
        torch.set_num_threads(1)
        name = torch.cuda.get_device_name() if device == "cuda" else device
        print(f"{name}, {platform.platform()}, torch {torch.__version__}\n")
        print("| Model | Step | ms on the host | ms until it is done |\n|---|---|--:|--:|")
        ways = [way for way in args.ways if way != "captured" or device == "cuda"]
        print_timings({model: GANS[model]() for model in args.models}, ways, device)
        return 0
    choices = ["--device", device, "--models", *args.models, "--ways", *args.ways]
    run(["benchmarks.cost.gpu_report", "--timings-only", *choices], TIMINGS_SECONDS)
    selection = " or ".join(f"{a}{device}{b}" for a in "[-" for b in "]-")
    return run(["pytest", "-oaddopts=", "-v", "--tb=short", "-k", selection, *TESTS], TESTS_SECONDS)


if __name__ == "__main__":
    sys.exit(main())
