"""The suites of the solver benchmark: each game's name, its seeds, and how to build it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy import sparse
from sklearn import datasets
from torch import Tensor

from examples.matrix_game import linear_program_value, random_payoff
from examples.robust_regression import RobustRegression, load_cases
from torch_anchor import L1, Box, NonNegative, problems
from torch_anchor.problems import Problem

__all__ = ["CLASSIC", "RAW", "linear_program_value"]

Suite = dict[str, tuple[int, Callable[[int], Problem]]]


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


class LinearProgram(Problem):
    """Minimise c·x with x >= 0 and A·x <= b, or A·x = b in the rows marked ``equal``."""

    def __init__(self, matrix: Any, b: np.ndarray, c: np.ndarray, equal: np.ndarray) -> None:
        multipliers = Box(np.where(equal, -np.inf, 0))
        super().__init__(0 * c, 0 * b, constraints=[NonNegative(), multipliers])
        self.program = (sparse.csr_array(matrix), b, c, equal)
        self._transposed = self.program[0].T.tocsr()

    def operator(self, z: Tensor) -> Tensor:
        (matrix, b, c, _), (x, y) = self.program, (part.numpy() for part in self.split(z))
        return torch.from_numpy(np.concatenate([c + self._transposed @ y, b - matrix @ x]))


def random_program(seed: int, rows: int, columns: int, decades: float) -> LinearProgram:
    """Sparse and solvable, with each row and variable scaled by up to 10^±``decades``."""
    random = np.random.default_rng(seed)
    matrix = random.normal(size=(rows, columns)) * (random.random((rows, columns)) < 10 / columns)
    x, y = (random.random(size) * (random.random(size) < 0.6) for size in (columns, rows))
    b = matrix @ x + random.random(rows) * (y == 0)
    c = -matrix.T @ y + random.random(columns) * (x == 0)
    left, right = (10 ** random.uniform(-decades, decades, size) for size in (rows, columns))
    equal = random.random(rows) < 0.3 * (y > 0)
    return LinearProgram(left[:, None] * matrix * right, left * b, right * c, equal)


def transport(size: int) -> LinearProgram:
    """Between the first two classes of the wine data, on raw features."""
    features, labels = datasets.load_wine(return_X_y=True)
    sources, sinks = features[labels == 0][:size], features[labels == 1][:size]
    costs = np.linalg.norm(sources[:, None] - sinks, axis=2)
    ones, eye = np.ones((1, size)), sparse.eye(size)
    matrix = sparse.vstack([sparse.kron(eye, ones), sparse.kron(ones, eye)])
    return LinearProgram(
        matrix, np.full(2 * size, 1 / size), costs.ravel(), np.full(2 * size, True)
    )


def raw_data(name: str) -> tuple[Tensor, Tensor]:
    options = {"scaled": False} if name == "diabetes" else {}
    features, targets = getattr(datasets, f"load_{name}")(return_X_y=True, **options)
    return torch.tensor(features), torch.tensor(targets).double()


def ridge(name: str) -> Problem:
    """In saddle form, with a variable for each case."""
    features, targets = raw_data(name)
    width = features.shape[1]

    def operator(z: Tensor) -> Tensor:
        w, y = z[:width], z[width:]
        return torch.cat([w + y @ features, y + targets - features @ w])

    return Problem(np.zeros(width), 0 * targets, operator=operator)


def lasso(name: str) -> Problem:
    features, targets = raw_data(name)
    weight = 1e-4 * (targets @ features).abs().max().item()
    return Problem(
        0 * features[0],
        operator=lambda w: (features @ w - targets) @ features,
        constraints=[L1(weight)],
    )


def hinge(name: str) -> Problem:
    """A support vector machine. The hinge is the most of a·(1 − margin) over a in [0, 1]."""
    features, targets = raw_data(name)
    cases = features * torch.where(targets > targets.mean(), 1, -1)[:, None]
    width = cases.shape[1]

    def operator(z: Tensor) -> Tensor:
        w, a = z[:width], z[width:]
        return torch.cat([w - a @ cases, cases @ w - 1])

    return Problem(np.zeros(width), 0 * targets, operator=operator, constraints=[None, Box(0, 1)])


def river_basin() -> Problem:
    """Three firms under two shared limits on pollution (Haurie and Krawczyk)."""
    linear, quadratic = torch.tensor(np.array([[0.1, 0.12, 0.15], [0.01, 0.05, 0.01]]))
    loads = torch.tensor(np.array([[6.5, 5, 5.5], [4.583, 6.25, 3.75]]) * [0.5, 0.25, 0.75])

    def operator(z: Tensor) -> Tensor:
        x, y = z[:3], z[3:]
        profit = 3 - 0.01 * (x.sum() + x) - linear - 2 * quadratic * x
        return torch.cat([y @ loads - profit, 100 - loads @ x])

    return Problem(np.zeros(5), operator=operator, constraints=[NonNegative()])


def cournot() -> Problem:
    """Five firms with curved costs and demand (Murphy, Sherali and Soyster)."""
    cost, power = torch.tensor(np.array([[10, 8, 6, 4, 2], [1.2, 1.1, 1, 0.9, 0.8]]))

    def operator(q: Tensor) -> Tensor:
        price = (5000 / q.sum()) ** (1 / 1.1)
        return cost + (q / 5) ** (1 / power) - price + q * price / (1.1 * q.sum())

    return Problem(np.full(5, 10), operator=operator, constraints=[NonNegative()])


class Denoising(Problem):
    """Minimise ‖u − image‖²/2 + 0.1·‖∇u‖₁, for a noisy patch of a photograph."""

    coupling = 0.1 * 8**0.5  # a bound on the norm of `differences`

    def __init__(self, size: int, seed: int) -> None:
        photograph = datasets.load_sample_image("china.jpg").mean(2) / 255
        patch = photograph[100 : 100 + 4 * size : 4, 150 : 150 + 4 * size : 4]
        image = torch.tensor(patch + 0.1 * np.random.default_rng(seed).normal(size=patch.shape))
        super().__init__(image, np.zeros((2, size - 1, size)), constraints=[None, Box(-1, 1)])
        self.image, self._steps = image, 0.1 * torch.eye(size).double().diff(dim=0)

    def differences(self, u: Tensor) -> Tensor:
        return self._steps @ torch.stack([u, u.T])

    def divergence(self, p: Tensor) -> Tensor:
        return self._steps.T @ p[0] + p[1].T @ self._steps

    def gap(self, u: Tensor, p: Tensor) -> float:
        """The duality gap, as a share of the objective."""
        v = self.divergence(p)
        primal = (u - self.image).square().sum() / 2 + self.differences(u).abs().sum()
        return float(1 - (v * (self.image - v / 2)).sum() / primal)

    def operator(self, z: Tensor) -> Tensor:
        u, p = self.split(z)
        parts = u - self.image + self.divergence(p), -self.differences(u)
        return torch.cat([part.flatten() for part in parts])


CLASSIC: Suite = {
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
    "matrix game, 5 × 5": (21, matrix_game(5)),
    "matrix game, 50 × 50": (3, matrix_game(50)),
    "matrix game, 500 × 500": (1, matrix_game(500)),
    "robust regression": (1, regression),
}

RAW: Suite = {
    "ridge, diabetes": (1, lambda seed: ridge("diabetes")),
    "ridge, wine": (1, lambda seed: ridge("wine")),
    "ridge, cancer": (1, lambda seed: ridge("breast_cancer")),
    "lasso, cancer": (1, lambda seed: lasso("breast_cancer")),
    "hinge, cancer": (1, lambda seed: hinge("breast_cancer")),
    "river basin": (1, lambda seed: river_basin()),
    "Cournot": (1, lambda seed: cournot()),
    "denoising, 32 × 32": (3, lambda seed: Denoising(32, seed)),
    "transport, 30 × 30": (1, lambda seed: transport(30)),
    "transport, 59 × 59": (1, lambda seed: transport(59)),
    "LP, 70 × 100, scaled by 1e±4": (3, lambda seed: random_program(seed, 70, 100, 4)),
    "LP, 1,000 × 1,500": (3, lambda seed: random_program(seed, 1000, 1500, 0)),
    "LP, 1,000 × 1,500, scaled by 1e±2": (3, lambda seed: random_program(seed, 1000, 1500, 2)),
}
