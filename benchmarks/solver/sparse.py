"""solve() on sparse programs that it sees only through G, beside Clarabel, which reads them.

    python -m benchmarks.solver.sparse

Each run has a process of its own, for its peak memory, and is ended after so many CPU seconds.
"""

import argparse
import multiprocessing
import resource
import time
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from typing import NamedTuple

import torch

from torch_anchor import solve

from . import peers
from .scaling import peak_bytes
from .sparse_games import PROGRAMS


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    objective: float
    evaluations: int


def run(name: str, variables: int, ours: bool, limit: int) -> Cost | None:
    torch.set_num_threads(1)
    program, evaluations = PROGRAMS[name](variables), 0
    solve(**PROGRAMS["grid flow"](2100).game())  # first calls load much
    before, start = peak_bytes(), time.process_time()
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_CPU, (round(start) + limit, round(start) + limit))
    if ours:
        result = solve(**program.game())
        if not result.converged:
            return None
        x, evaluations = result.solution.numpy()[: len(program.c)], result.evaluations
    else:
        x = peers.clarabel(program)
    seconds, megabytes = time.process_time() - start, (peak_bytes() - before) / 1e6
    return Cost(seconds, megabytes, program.objective(x), evaluations)


def apart(name: str, variables: int, ours: bool, limit: int) -> Cost | None:
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
        try:
            return pool.submit(run, name, variables, ours, limit).result()
        except BrokenProcessPool:
            return None


def row(name: str, variables: int, limit: int) -> str:
    ours, theirs = (apart(name, variables, side, limit) for side in (True, False))
    cells = [name, f"{variables:,}", "–", "–", "–", "–", "", ""]
    if ours:
        cells[2:5] = f"{ours.evaluations:,}", f"{ours.seconds:.1f}", f"{ours.megabytes:.0f}"
    if theirs:
        cells[5] = f"{theirs.seconds:.2f}"
    if ours and theirs:
        apart_by = abs(ours.objective / theirs.objective - 1)
        cells[6:] = f"{ours.seconds / theirs.seconds:.1f}", f"{apart_by:.0e}"
    return f"| {' | '.join(cells)} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--variables", type=int, nargs="+", default=[2000, 20_000])
    parser.add_argument("--programs", nargs="+", choices=PROGRAMS, default=list(PROGRAMS))
    parser.add_argument("--seconds", type=int, default=60)
    args = parser.parse_args()
    print("| Program | Variables | Evaluations | s | MB | Clarabel, s | Ratio | Difference |")
    print(f"|---|{'--:|' * 7}")
    for name in args.programs:
        for variables in args.variables:
            print(row(name, variables, args.seconds), flush=True)


if __name__ == "__main__":
    main()
