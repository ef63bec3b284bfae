"""Solve a zero-sum matrix game, and check its value against SciPy's linear program.

    python examples/matrix_game.py --size 500

The row player x pays xᵀAy to the column player y. Both choose mixed strategies, so each player's
parameter group carries a Simplex constraint.
"""

import argparse
import time

import torch
from torch import Tensor

from torch_anchor import solve
from torch_anchor.problems import MatrixGame

try:
    from scipy.optimize import linprog
except ImportError as error:
    raise SystemExit(f'{error}. Run: pip install ".[examples]"') from error


def random_payoff(size: int, seed: int = 0) -> Tensor:
    generator = torch.Generator().manual_seed(seed)
    return torch.randn(size, size, dtype=torch.float64, generator=generator)


def linear_program_value(payoff: Tensor) -> float:
    """Minimise v over (x, v), where x is a strategy and no column earns more than v against it."""
    rows, columns = payoff.shape
    return linprog(
        c=[0] * rows + [1],
        A_ub=torch.cat([payoff.T, -payoff.new_ones(columns, 1)], 1).numpy(),
        b_ub=[0] * columns,
        A_eq=[[1] * rows + [0]],
        b_eq=[1],
        bounds=[(0, None)] * rows + [(None, None)],
    ).fun


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=500, help="pure strategies of each player")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args(arguments)
    if options.size < 1:
        parser.error(f"--size must be at least 1, got {options.size}")

    payoff = random_payoff(options.size, options.seed)
    game = MatrixGame(payoff)
    start = time.process_time()
    result = solve(game, tolerance=1e-6, progress=True)
    print(f"{result.message} ({time.process_time() - start:.1f} s)")
    x, y = game.split(result.solution)
    print(f"The players mix {int((x > 0).sum())} and {int((y > 0).sum())} pure strategies.")

    # What each player can guarantee brackets the value, whatever produced the strategies.
    low, high = (payoff @ y).min().item(), (x @ payoff).max().item()
    print(f"value, from the strategies: {low:.9f} to {high:.9f}")
    start = time.process_time()
    value = linear_program_value(payoff)
    print(f"value, by linear program:   {value:.9f} ({time.process_time() - start:.1f} s)")
    if not (result.converged and low - 1e-9 <= value <= high + 1e-9 and high - low < 1e-5):
        raise SystemExit("The two solvers disagree.")


if __name__ == "__main__":
    main()
