"""The suite of the solver benchmark: each game's name, its seeds, and how to build it."""

import sys
from collections.abc import Callable
from pathlib import Path

import torch
from torch import Tensor

from torch_anchor import problems
from torch_anchor.problems import Problem

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from matrix_game import linear_program_value, random_payoff  # noqa: E402
from robust_regression import RobustRegression, load_cases  # noqa: E402

__all__ = ["SUITE", "linear_program_value", "random_payoff"]


class BatchedRegression(RobustRegression):
    """The example's game with G written out, so that it takes a batch of rows."""

    def operator(self, z: Tensor) -> Tensor:
        x, y = self.split(z)
        slopes = torch.sigmoid(-x @ self.cases.T)
        descent = self.ridge * x - (y * slopes) @ self.cases
        return torch.cat([descent, self.stiffness * (y - 1 / y.shape[-1]) - self.losses(x)], -1)


def regression(seed: int) -> Problem:
    game = BatchedRegression(load_cases())
    game.lipschitz = game.stiffness  # not a bound: it only centres the baselines' search
    return game


def matrix_game(size: int) -> Callable[[int], Problem]:
    return lambda seed: problems.MatrixGame(random_payoff(size, seed))


SUITE: dict[str, tuple[int, Callable[[int], Problem]]] = {
    "almost bilinear, ε = 0.01": (1, lambda seed: problems.AlmostBilinear(0.01)),
    "almost bilinear, ε = 10": (1, lambda seed: problems.AlmostBilinear(10)),
    "bilinear, condition 10": (3, lambda seed: problems.Bilinear(50, 10, seed=seed)),
    "bilinear, condition 100": (3, lambda seed: problems.Bilinear(50, 100, seed=seed)),
    "Huber bilinear": (1, lambda seed: problems.HuberBilinear()),
    "comonotone, ρ = −1/3": (1, lambda seed: problems.Comonotone()),
    "Ouyang–Xu": (1, lambda seed: problems.OuyangXu()),
    "Dirac GAN": (1, lambda seed: problems.DiracGAN()),
    "simplex game": (3, lambda seed: problems.SimplexGame(seed=seed)),
    "rock-paper-scissors": (1, lambda seed: problems.RockPaperScissors()),
    "matrix game, 5 × 5": (60, matrix_game(5)),
    "matrix game, 50 × 50": (3, matrix_game(50)),
    "matrix game, 500 × 500": (1, matrix_game(500)),
    "robust regression": (1, regression),
}
