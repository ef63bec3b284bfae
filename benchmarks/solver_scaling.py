"""What solve() adds to an evaluation of G: Python on small games, time and memory on large ones.

    python benchmarks/solver_scaling.py [--box]

The large game is bilinear with a diagonal matrix, in float32, so G costs little and the solver's
own work shows. Its run is long enough for every move. Memory is the growth of the process's peak,
game included, so the sizes must rise.
"""

import argparse
import resource
import sys
import time
from collections.abc import Callable

import torch
from solver_peers import feg_alone
from torch import Tensor

from torch_anchor import Box, solve
from torch_anchor.problems import Problem

SHORT_RUN, LONG_RUN = 200, 5000


def peak_bytes() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def diagonal_game(size: int, dtype: torch.dtype) -> Callable[[Tensor], Tensor]:
    spectrum = torch.logspace(-3, 0, size // 2, dtype=dtype)

    def operator(z: Tensor) -> Tensor:
        x, y = z.chunk(2)
        return torch.cat([spectrum * y, -spectrum * x])

    return operator


def seconds(work: Callable[[], object]) -> float:
    start = time.process_time()
    work()
    return time.process_time() - start


def overhead(size: int, box: Box | None) -> tuple[float, float]:
    """Seconds an evaluation beyond G's own, of solve and of FEG as an optimizer.

    G is the differences along a chain, which no scaling helps, and it is moved a little at each
    call so that neither run can finish early.
    """
    start, calls = torch.linspace(0, 1, size, dtype=torch.float64), iter(range(1 << 60))

    def operator(z: Tensor) -> Tensor:
        return z.roll(1) - z.roll(-1) + 1e-9 * (next(calls) % 7)

    own = seconds(lambda: [operator(start) is None for _ in range(LONG_RUN)]) / LONG_RUN
    before = next(calls)
    ours = seconds(
        lambda: solve(operator, 0, start=start, constraints=box, max_evaluations=LONG_RUN)
    ) / (next(calls) - before)
    game = Problem(start, operator=operator, constraints=[box])
    return ours - own, seconds(lambda: feg_alone(game, 0, LONG_RUN)) / LONG_RUN - own


def seconds_per_evaluation(size: int, box: Box | None) -> float:
    operator, start = diagonal_game(size, torch.float32), time.process_time()
    result = solve(operator, 0, start=torch.ones(size), constraints=box, max_evaluations=SHORT_RUN)
    return (time.process_time() - start) / result.evaluations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--box", action="store_true", help="add a Box constraint")
    box = Box(-2, 2) if parser.parse_args().box else None
    torch.set_num_threads(1)
    overhead(10, box)  # torch's first step imports much
    print("| Variables | `solve`, ms | `FEG`, ms | Ratio |\n|--:|--:|--:|--:|")
    for size in (100, 3000):
        ours, feg = map(min, zip(*(overhead(size, box) for _ in range(3)), strict=True))
        print(f"| {size:,} | {ours * 1e3:.3f} | {feg * 1e3:.3f} | {ours / feg:.2f} |")

    before = peak_bytes()
    print("\n| Variables | ms an evaluation | ns a variable | peak copies of z |")
    print("|--:|--:|--:|--:|")
    for size in (100_000, 1_000_000, 10_000_000):
        each = seconds_per_evaluation(size, box)
        copies = (peak_bytes() - before) / size / 4
        print(f"| {size:,} | {each * 1e3:.1f} | {each / size * 1e9:.1f} | {copies:.0f} |")


if __name__ == "__main__":
    main()
