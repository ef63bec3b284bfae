"""Time and memory of solve() for each variable, up to ten million of them.

    python benchmarks/solver_scaling.py [--box]

The game is bilinear with a diagonal matrix, in float32, so G costs little and the solver's own
work shows. Memory is the growth of the process's peak, game included, so the sizes must rise.
"""

import argparse
import resource
import sys
import time

import torch

from torch_anchor import Box, solve

EVALUATIONS = 40


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def seconds_per_evaluation(size: int, box: bool) -> float:
    spectrum = torch.linspace(0.01, 1, size // 2)

    def operator(z: torch.Tensor) -> torch.Tensor:
        x, y = z.chunk(2)
        return torch.cat([spectrum * y, -spectrum * x])

    start, constraint = time.process_time(), Box(-1, 1) if box else None
    result = solve(
        operator, 0, start=torch.ones(size), constraints=constraint, max_evaluations=EVALUATIONS
    )
    return (time.process_time() - start) / result.evaluations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--box", action="store_true", help="add a Box constraint")
    box = parser.parse_args().box
    torch.set_num_threads(1)
    seconds_per_evaluation(100, box)
    before = peak_bytes()
    print("| Variables | ms an evaluation | ns a variable | peak bytes a variable |")
    print("|--:|--:|--:|--:|")
    for size in (100_000, 1_000_000, 3_000_000, 10_000_000):
        seconds = seconds_per_evaluation(size, box)
        memory = (peak_bytes() - before) / size
        print(f"| {size:,} | {seconds * 1e3:.1f} | {seconds / size * 1e9:.1f} | {memory:.0f} |")


if __name__ == "__main__":
    main()
