"""What each of solve()'s moves is worth: the same problems, with each left out in turn.

    python -m benchmarks.solver.moves

The problems are those of the other solver benchmarks, at their first seed, and some that are steep
or have no solution. A run that does not end with the right status counts as the cap.
"""

import argparse
import contextlib
import math
import statistics
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any
from unittest import mock

import numpy as np
import torch
from scipy import sparse

from torch_anchor import solve
from torch_anchor._solver import driver, termination
from torch_anchor._solver.accelerators import krylov, probed_scaling
from torch_anchor._solver.newton import attempts, model

from .compare import evaluations, solved
from .games import CLASSIC, RAW, LinearProgram, random_program
from .sparse_games import PROGRAMS
from .steep_games import STEEP

CAP = 20_000

# Each move's owner and name, and what stands in for it.
MOVES: dict[str, tuple[Any, str, Any]] = {
    "Newton, dense": (attempts, "dense_attempts", lambda *_: iter(())),
    "Newton, sparse": (attempts, "has_scipy", lambda: False),
    "iteration for expensive factors": (attempts, "_ITERATIVE_WORK", math.inf),
    "Broyden's update": (model.Model, "learn", lambda *_: None),
    "Newton–Krylov": (krylov, "has_room", lambda _: False),
    "scaling, with the primal weight": (driver.Driver, "_rescalings", lambda _: iter(())),
    "primal weight": (probed_scaling, "_find_split", lambda _: 0),
    "ray search": (driver.Driver, "_search_along_ray", lambda *_: None),
    "logarithms": (termination, "Logarithms", lambda *_: mock.Mock(is_needed=False)),
}


def infeasible(rows: int, columns: int) -> LinearProgram:
    """A program with one more row, which contradicts the sum of the first ten."""
    matrix, b, c, equal = random_program(0, rows, columns, 1).program
    against = sparse.csr_array(-matrix[:10].sum(0)[None])
    b = np.append(b, -b[:10].sum() - 1)
    return LinearProgram(sparse.vstack([matrix, against]), b, c, np.append(equal, False))


def ending_in(status: str, arguments: Callable[[], dict[str, Any]], cap: int) -> int | None:
    result = solve(**arguments(), max_evaluations=cap)
    return result.evaluations if result.status == status else None


def problems() -> Iterator[tuple[str, Callable[[int], int | None]]]:
    for name, (_, build) in (CLASSIC | RAW).items():
        yield name, partial(lambda build, cap: evaluations(solved, build(0), cap), build)
    for name, program in PROGRAMS.items():
        yield name, partial(ending_in, "converged", program(2400).game)
    for name, case in STEEP.items():
        yield name, partial(ending_in, "converged", partial(lambda case: case()[0], case))
    for rows, columns in ((20, 30), (200, 300), (1000, 1500)):
        game = partial(lambda *shape: {"game": infeasible(*shape)}, rows, columns)
        yield f"infeasible LP, {rows:,} × {columns:,}", partial(ending_in, "no_solution", game)


def counts(move: str | None, cap: int, only: list[str] | None) -> dict[str, int | None]:
    with mock.patch.object(*MOVES[move]) if move else contextlib.nullcontext():
        return {name: run(cap) for name, run in problems() if not only or name in only}


def row(move: str, whole: dict[str, Any], without: dict[str, Any], cap: int) -> str:
    ratios = {name: (without[name] or cap) / (whole[name] or cap) for name in whole}
    lost = sum(bool(whole[name]) and not without[name] for name in whole)
    most, least = max(ratios, key=ratios.__getitem__), min(ratios, key=ratios.__getitem__)
    cells = [move, lost, f"{statistics.geometric_mean(ratios.values()):.2f}"]
    cells += [f"{ratios[name]:.3g} ({name})" if ratios[name] != 1 else "" for name in (most, least)]
    return f"| {' | '.join(map(str, cells))} |"


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--moves", nargs="+", choices=MOVES, default=list(MOVES))
    parser.add_argument("--problems", nargs="+", help="their names; by default, all")
    parser.add_argument("--cap", type=int, default=CAP, help="the evaluations of a run")
    args = parser.parse_args(argv)
    whole = counts(None, args.cap, args.problems)
    print(f"With every move, {sum(map(bool, whole.values()))} of {len(whole)} problems end well.\n")
    print("| Left out | Problems lost | Evaluations | At worst | At best |\n|---|--:|--:|---|---|")
    for move in args.moves:
        print(row(move, whole, counts(move, args.cap, args.problems), args.cap), flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    main()
