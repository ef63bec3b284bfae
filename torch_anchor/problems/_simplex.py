"""Games over mixed strategies, whose answer is certified by a duality gap."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional

from ..constraints import Simplex, with_graph
from ._problem import Problem, Values, as_floats, check_count, check_range, widest_float
from ._smooth import bilinear_field


class MatrixGame(Problem):
    """f = xᵀAy over two simplices, from uniform strategies. R = ‖A‖.

    ``payoff[i][j]`` is what the row player x pays the column player y. The groups of
    ``param_groups()`` carry the simplex constraints, and G need not vanish at a solution: measure
    progress by ``gap()``. Optimizers from ``torch.optim`` ignore the constraints.

    Examples:
        >>> from torch_anchor import solve
        >>> game = MatrixGame([[3, 0], [0, 1]])
        >>> solve(game).parts[0].round(decimals=4).tolist()
        [0.25, 0.75]
    """

    payoff: Tensor
    _given: tuple[Tensor, ...] = ()  # the payoff as it came, if it wants a gradient

    def __init__(self, payoff: Values) -> None:
        given, payoff = with_graph(payoff), as_floats("payoff", payoff)
        payoff = payoff.to(widest_float(payoff.device))
        if payoff.dim() != 2:
            raise ValueError(f"payoff must be a matrix, got shape {tuple(payoff.shape)}.")
        x, y = (payoff.new_full((size,), 1 / size) for size in payoff.shape)
        # Any positive number is a Lipschitz constant of the zero matrix.
        lipschitz = torch.linalg.matrix_norm(payoff.cpu(), 2).item() or 1.0
        super().__init__(x, y, lipschitz=lipschitz, rho=0.0, constraints=[Simplex(), Simplex()])
        self.register_buffer("payoff", payoff)
        if given is not None:
            self._given = (given,)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_given": ()}  # a graph can be neither copied nor stored

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        return x @ self.payoff @ y

    def operator(self, z: Tensor) -> Tensor:
        return bilinear_field(self.payoff, *self.split(z))

    def traced_operator(self, z: Tensor) -> Tensor:
        value = self.operator(z)
        for given in self._given:  # zero, with the derivative of G in the payoff
            value = value + bilinear_field((given - given.detach()).to(z), *self.split(z))
        return value

    def strategies(self, z: Tensor | None = None) -> list[Tensor]:
        """Return the two mixed strategies nearest to z, by default the current weights."""
        return _strategies(self, z)

    def gap(self, z: Tensor | None = None) -> float:
        """Return what best replies to ``strategies(z)`` would gain in all: 0 at an equilibrium."""
        strategies = self.strategies(z)
        return _gap(strategies, self.split(self.operator(torch.cat(strategies))))


class RockPaperScissors(MatrixGame):
    """The matrix game whose solution is uniform play, started from rock against paper.

    Examples:
        >>> RockPaperScissors().gap()  # the row player would gain 2 by switching to scissors
        2.0
    """

    def __init__(self) -> None:
        super().__init__([[0, 1, -1], [-1, 0, 1], [1, -1, 0]])
        self.solution = self.point()
        with torch.no_grad():
            for weight, pure in zip(self.parameters(), torch.eye(3), strict=False):
                weight.copy_(pure)


class SimplexGame(Problem):
    """The paper's game ⟨Qx, x⟩/2 + ⟨Kx, y⟩ over two simplices, as an equation. R = 2.

    Q = AᵀA for a Gaussian ``rank`` × ``n`` matrix A, and K is ``m`` × ``n``, uniform on [−1, 1].
    Davis–Yin splitting removes the constraints. With P the projection on both simplices,
    S = [[0, Kᵀ], [−K, 0]], C(x, y) = (Qx, 0) and λ = ``splitting`` < 2/‖Q‖:

        p = P(u),   G(u) = p − (I + λS)⁻¹(2p − u − λCp)

    This G is monotone and no gradient of anything. The weights are u; the answer is
    ``strategies()``.

    Examples:
        >>> from torch_anchor import solve
        >>> game = SimplexGame(n=6, rank=3)
        >>> solve(game, 1e-9).converged and game.gap() < 1e-5
        True
    """

    quadratic: Tensor
    payoff: Tensor
    resolvent: Tensor

    def __init__(
        self, n: int = 48, m: int = 2, *, rank: int = 24, splitting: float = 0.01, seed: int = 0
    ) -> None:
        for name, count in {"n": n, "m": m, "rank": rank}.items():
            check_count(name, count)
        check_range("splitting", splitting, 0, open_low=True)
        generator = torch.Generator().manual_seed(seed)
        factor = torch.randn(rank, n, dtype=torch.float64, generator=generator)
        payoff = 2 * torch.rand(m, n, dtype=torch.float64, generator=generator) - 1
        limit = 2 / torch.linalg.matrix_norm(factor, 2).item() ** 2
        if splitting >= limit:
            raise ValueError(
                f"splitting must be below 2/‖Q‖ = {limit:.4g} for this game, got {splitting}. "
                "Pass a smaller one."
            )
        x, y = (payoff.new_full((size,), 1 / size) for size in (n, m))
        super().__init__(x, y, lipschitz=2.0, rho=0.0)
        self.splitting = splitting
        shifted = torch.eye(n + m, dtype=torch.float64)
        shifted[:n, n:], shifted[n:, :n] = splitting * payoff.T, -splitting * payoff
        self.register_buffer("quadratic", factor.T @ factor)
        self.register_buffer("payoff", payoff)
        self.register_buffer("resolvent", torch.linalg.inv(shifted))

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        """Return the payoff of two strategies. The operator is not its gradient."""
        return x @ self.quadratic @ x / 2 + y @ self.payoff @ x

    def forward(self) -> Tensor:
        """Return the payoff of the current strategies."""
        return self.objective(*self.strategies())

    def operator(self, z: Tensor) -> Tensor:
        x, y = self.strategies(z)
        reflected = torch.cat([2 * x - self.splitting * (x @ self.quadratic), 2 * y], -1) - z
        return torch.cat([x, y], -1) - functional.linear(reflected, self.resolvent)

    def strategies(self, z: Tensor | None = None) -> list[Tensor]:
        """Return the two mixed strategies P(z), by default at the current weights."""
        return _strategies(self, z)

    def gap(self, z: Tensor | None = None) -> float:
        """Return a bound on what best replies to ``strategies(z)`` would gain: 0 at a solution."""
        x, y = self.strategies(z)
        return _gap([x, y], [self.quadratic @ x + y @ self.payoff, -self.payoff @ x])


def _strategies(game: Problem, z: Tensor | None) -> list[Tensor]:
    project = Simplex()
    return [project(part, 1.0) for part in game.split(game.point() if z is None else z)]


def _gap(strategies: Sequence[Tensor], costs: Sequence[Tensor]) -> float:
    """By convexity no player gains more than its linearised cost does, at the best vertex."""
    return sum(float(p @ (cost - cost.min())) for p, cost in zip(strategies, costs, strict=True))
