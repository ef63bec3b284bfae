"""What solve() adds to an evaluation of G: Python on small games, time and memory on large ones.

    python -m benchmarks.solver.scaling [--box]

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
from torch import Tensor

from torch_anchor import Box, problems, solve
from torch_anchor.problems import Problem

from .games import Denoising, matrix_game, random_program
from .peers import feg_alone

SHORT_RUN, LONG_RUN = 150, 3000
SMALL: dict[str, Callable[[], Problem]] = {
    "Huber bilinear": problems.HuberBilinear,
    "comonotone": problems.Comonotone,
    "bilinear, condition 100": lambda: problems.Bilinear(50, 100),
    "Ouyang–Xu": problems.OuyangXu,
    "matrix game, 50 × 50": lambda: matrix_game(50)(0),
    "denoising, 32 × 32": lambda: Denoising(32, 0),
    "LP, 1,000 × 1,500": lambda: random_program(0, 1000, 1500, 2),
}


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


def overhead(build: Callable[[], Problem]) -> tuple[int, float, float]:
    """The length of solve's run, and seconds an evaluation beyond G's own, of solve and of FEG."""
    game = build()
    start, results = game.point(), []
    own = seconds(lambda: [game.operator(start) is None for _ in range(LONG_RUN)]) / LONG_RUN
    ours = seconds(lambda: results.append(solve(game, 0, max_evaluations=LONG_RUN)))
    count, fresh = results[0].evaluations, build()
    theirs = seconds(lambda: feg_alone(fresh, -1, count))
    return count, ours / count - own, theirs / count - own


def seconds_per_evaluation(size: int, box: Box | None) -> float:
    operator, start = diagonal_game(size, torch.float32), time.process_time()
    result = solve(operator, 0, start=torch.ones(size), constraints=box, max_evaluations=SHORT_RUN)
    return (time.process_time() - start) / result.evaluations


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--box", action="store_true", help="add a Box constraint")
    box = Box(-2, 2) if parser.parse_args().box else None
    torch.set_num_threads(1)
    seconds_per_evaluation(100, box)  # first calls load much
    before = peak_bytes()
    print("| Variables | ms an evaluation | ns a variable | peak copies of z |")
    print("|--:|--:|--:|--:|")
    for size in (100_000, 1_000_000, 10_000_000):
        each = seconds_per_evaluation(size, box)
        copies = (peak_bytes() - before) / size / 4
        print(f"| {size:,} | {each * 1e3:.1f} | {each / size * 1e9:.1f} | {copies:.0f} |")

    print("\n| Game | Evaluations | `solve`, ms | `FEG`, ms | Ratio |\n|---|--:|--:|--:|--:|")
    for name, build in SMALL.items():
        counts, *times = zip(*(overhead(build) for _ in range(3)), strict=True)
        ours, feg = (1e3 * min(each) for each in times)
        print(f"| {name} | {counts[0]:,} | {ours:.3f} | {feg:.3f} | {ours / feg:.2f} |")


if __name__ == "__main__":
    main()
