"""Sparse quadratic and linear programs of any size, as games for solve()."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from torch_anchor import Box


class Program(NamedTuple):
    """Minimise x·P·x/2 + c·x between bounds, with A·x <= b, or A·x = b in the ``equal`` rows."""

    P: Any
    c: np.ndarray
    A: Any
    b: np.ndarray
    equal: np.ndarray
    low: np.ndarray
    high: np.ndarray

    def objective(self, x: np.ndarray) -> float:
        return float(x @ (self.P @ x) / 2 + self.c @ x)

    def game(self) -> dict[str, Any]:
        """The arguments of solve, which sees the matrices only through G."""
        matrix = sparse.block_array([[self.P, self.A.T], [-self.A, None]], format="csr")
        offset = np.r_[self.c, self.b]
        low = np.r_[self.low, np.where(self.equal, -np.inf, 0)]
        box = Box(low, np.r_[self.high, np.full(len(self.b), np.inf)])
        return {"game": lambda z: matrix @ z + offset, "start": 0 * offset, "constraints": box}


def heated_plate(variables: int) -> Program:
    """Hold a plate near a wanted temperature from its edges: a boundary control problem."""
    side = round(variables**0.5)
    width, cells = 1 / (side + 1), np.arange(side * side).reshape(side, side)
    line = sparse.diags_array([-1.0, 2, -1], offsets=[-1, 0, 1], shape=(side, side))
    edges = np.r_[cells[0], cells[-1], cells[:, 0], cells[:, -1]]
    heaters = sparse.eye_array(cells.size, format="csr")[edges].T
    places = np.arange(1, side + 1) * width
    wanted = 3 + 5 * np.outer(places - places**2, places - places**2).ravel()

    def each(of_cells: Any, of_heaters: float) -> np.ndarray:
        return np.r_[np.broadcast_to(of_cells, cells.size), np.full(len(edges), of_heaters)]

    return Program(
        sparse.diags_array(each(width**2, 0.01 * width)),
        each(-(width**2) * wanted, 0),
        sparse.hstack([sparse.kronsum(line, line), -heaters], format="csr"),
        np.full(cells.size, 20 * width**2),
        np.full(cells.size, True),
        each(0, 0),
        each(3.5, 10),
    )


def grid_flow(variables: int) -> Program:
    """The cheapest flow through a grid of roads with limits, which is a degenerate LP."""
    random, side = np.random.default_rng(0), round((variables / 4) ** 0.5)
    step = sparse.diags_array([-1.0, 1], offsets=[0, 1], shape=(side - 1, side))
    eye = sparse.eye_array(side)
    one_way = sparse.vstack([sparse.kron(step, eye), sparse.kron(eye, step)]).T
    roads = sparse.hstack([one_way, -one_way], format="csr")
    count = roads.shape[1]
    limits, costs = random.uniform(1, 3, count), random.uniform(1, 10, count)
    supplies, balanced = roads @ random.random(count), np.full(side * side, True)
    return Program(_zero(count), costs, roads, supplies, balanced, 0 * limits, limits)


def planted(variables: int, reach: int | None, curved: bool, decades: float) -> Program:
    """Five entries a row, within ``reach`` of the diagonal or anywhere, in units of 10^±decades."""
    random, n, m = np.random.default_rng(0), variables, variables // 2

    def matrix(count: int) -> Any:
        rows = np.arange(count).repeat(5)
        columns = (rows * n // count + random.integers(reach or n, size=len(rows))) % n
        return sparse.csr_array((random.normal(size=len(rows)), (rows, columns)), (count, n))

    a, root = matrix(m), matrix(n // 2) if curved else _zero(n)
    x, y = (random.random(size) * (random.random(size) < 0.6) for size in (n, m))
    b = a @ x + random.random(m) * (y == 0)
    c = random.random(n) * (x == 0) - a.T @ y - root.T @ (root @ x)
    left, right = (sparse.diags_array(10 ** random.uniform(-decades, decades, k)) for k in (m, n))
    equal, root = random.random(m) < 0.3 * (y > 0), root @ right
    return Program(
        root.T @ root, right @ c, left @ a @ right, left @ b, equal, 0 * x, np.full(n, np.inf)
    )


def portfolio(variables: int) -> Program:
    """The least variance under ten factors, each of which makes a dense row, as the budget does."""
    random, assets, factors = np.random.default_rng(0), variables - 10, 10
    loadings = random.normal(size=(factors, assets)) * (random.random((factors, assets)) < 0.5)
    rows = sparse.block_array(
        [[loadings, -sparse.eye_array(factors)], [np.ones((1, assets)), None]]
    )
    return Program(
        sparse.diags_array(np.r_[random.uniform(0.1, 1, assets), np.ones(factors)]),
        np.r_[-0.01 * random.normal(size=assets), np.zeros(factors)],
        rows.tocsr(),
        np.r_[np.zeros(factors), 1],
        np.full(factors + 1, True),
        np.r_[np.zeros(assets), np.full(factors, -np.inf)],
        np.full(variables, np.inf),
    )


def _zero(size: int) -> Any:
    return sparse.csr_array((size, size))


PROGRAMS: dict[str, Callable[[int], Program]] = {
    "heated plate": heated_plate,
    "grid flow": grid_flow,
    "portfolio": portfolio,
    "banded QP": lambda variables: planted(variables, 50, True, 2),
    "banded LP": lambda variables: planted(variables, 50, False, 2),
    "random QP": lambda variables: planted(variables, None, True, 0),
    "random LP": lambda variables: planted(variables, None, False, 0),
}
