"""Random games with known answers, in random units, for the solver's tests."""

import numpy as np
import torch

from torch_anchor import Box


def units(random, count, decades):
    return 10 ** random.uniform(-decades, decades, count)


def rescaled_program(seed, decades, curvature, flaw=None, dtype=torch.float64):
    """A QP with a unique solution, whose loss, variables and constraints each have a power of ten.

    Returns the arguments of solve, and the error of a point in the program's natural units.
    """
    random = np.random.default_rng(seed)
    n = random.integers(3, 30)
    m = random.integers(1, n // 2 + 1)
    a, root = random.normal(size=(m, n)), random.normal(size=(n, n)) / n**0.5
    q = root @ root.T + 0.1 * np.eye(n)
    x = (0.5 + random.random(n)) * ((np.arange(n) < m + 1) | (random.random(n) < 0.6))
    equal = random.random(m) < 0.5
    y = (0.5 + random.random(m)) * (equal | (random.random(m) < 0.6))
    b = a @ x + (0.1 + random.random(m)) * (y == 0)
    c = (0.1 + random.random(n)) * (x == 0) - q @ x - curvature * x**3 - a.T @ y
    if flaw == "infeasible":
        a, b, equal = np.vstack([a, -a[0]]), np.append(b, -b[0] - 0.3), np.append(equal, False)
    start = np.r_[random.choice([0, 1]) * random.random(n), 0 * b]

    def powers(count):
        shared = random.random() < 0.5  # by the block, or by the entry
        return 10.0 ** random.integers(-decades, decades + 1, 1 if shared else count) * np.ones(
            count
        )

    loss = powers(1)
    sizes = np.r_[powers(n), loss / powers(len(b))]
    matrix = np.block([[q, a.T], [-a, np.zeros((len(b), len(b)))]])
    cubic = np.r_[np.full(n, curvature), 0 * b]
    matrix, offset, cubic, sizes, rows = (
        torch.tensor(v, dtype=dtype) for v in (matrix, np.r_[c, b], cubic, sizes, loss / sizes)
    )
    arguments = {
        "game": lambda z: rows * (matrix @ (z / sizes) + offset + cubic * (z / sizes) ** 3),
        "start": sizes * torch.tensor(start, dtype=dtype),
        "constraints": Box([0] * n + np.where(equal, -np.inf, 0).tolist()),
    }
    return arguments, lambda z: np.abs((z / sizes).numpy()[:n] - x).max()
