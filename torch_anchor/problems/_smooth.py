"""Unconstrained games with a known solution."""

import math

import torch
from torch import Tensor
from torch.nn import functional

from ._problem import Problem, check_count, check_range


class Bilinear(Problem):
    """f = xᵀAy, where every method without a look-ahead circles for ever. R = 1, z* = 0.

    A is a random ``size`` × ``size`` matrix whose singular values fall geometrically from 1 to
    1/``condition_number``. ``seed`` fixes it and the Gaussian start.

    Examples:
        >>> game = Bilinear(size=3, condition_number=4)
        >>> [round(value, 6) for value in torch.linalg.svdvals(game.matrix).tolist()]
        [1.0, 0.5, 0.25]
    """

    matrix: Tensor

    def __init__(self, size: int = 50, condition_number: float = 10.0, *, seed: int = 0) -> None:
        check_count("size", size)
        check_range("condition_number", condition_number, 1)
        generator = torch.Generator().manual_seed(seed)
        gaussian = torch.randn(2, size, size, dtype=torch.float64, generator=generator)
        x, y = torch.randn(2, size, dtype=torch.float64, generator=generator)
        super().__init__(x, y, lipschitz=1.0, rho=0.0, solution=torch.zeros(2 * size))
        left, right = torch.linalg.qr(gaussian).Q
        spectrum = torch.logspace(0, -math.log10(condition_number), size, dtype=torch.float64)
        self.register_buffer("matrix", left * spectrum @ right.T)

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        return x @ self.matrix @ y

    def operator(self, z: Tensor) -> Tensor:
        return bilinear_field(self.matrix, *self.split(z))


class AlmostBilinear(Problem):
    """f = ε‖x‖²/2 + ⟨x, y⟩ − ε‖y‖²/2, the paper's toy game. R = √(1 + ε²), z* = 0.

    Each player has ``size`` variables, which start at 1.

    Examples:
        >>> AlmostBilinear(epsilon=0.5).backward().tolist()
        [1.5, -0.5]
    """

    def __init__(self, epsilon: float = 0.01, size: int = 1) -> None:
        check_range("epsilon", epsilon, 0)
        check_count("size", size)
        ones = torch.ones(size, dtype=torch.float64)
        lipschitz = math.hypot(1, epsilon)
        super().__init__(ones, ones, lipschitz=lipschitz, rho=0.0, solution=torch.zeros(2 * size))
        self.epsilon = epsilon

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        return self.epsilon * (x @ x - y @ y) / 2 + x @ y

    def operator(self, z: Tensor) -> Tensor:
        return _rotate(z).add_(z, alpha=self.epsilon)


class Comonotone(Problem):
    """f = ρx²/2 + √(1 − ρ²)xy − ρy²/2 from (1, 1): nonconvex-nonconcave for ρ < 0. R = 1, z* = 0.

    FEG solves it for ρ > −1/2, when it is given ``rho``.

    Examples:
        >>> game = Comonotone(rho=-0.25)
        >>> g, z = game.backward(), game.point()
        >>> round(float(g @ z / (g @ g)), 6)
        -0.25
    """

    def __init__(self, rho: float = -1 / 3) -> None:
        check_range("rho", rho, -1, 1)
        super().__init__([1.0], [1.0], lipschitz=1.0, rho=rho, solution=[0.0, 0.0])
        self._curvature, self._coupling = rho, math.sqrt(1 - rho**2)

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        return self._curvature * (x @ x - y @ y) / 2 + self._coupling * x @ y

    def operator(self, z: Tensor) -> Tensor:
        return _rotate(z).mul_(self._coupling).add_(z, alpha=self._curvature)


class HuberBilinear(Problem):
    """f = (1 − δ)h(x) + δxy − (1 − δ)h(y) from (1, 0), with h′(u) = clip(u, ±ε). R = 1, z* = 0.

    It is steep near the solution and nearly flat elsewhere, so a safe step is a slow one.

    Examples:
        >>> HuberBilinear(delta=0.5, epsilon=0.25).backward().tolist()
        [0.125, -0.5]
    """

    def __init__(self, delta: float = 1e-2, epsilon: float = 5e-5) -> None:
        check_range("delta", delta, 0, 1)
        check_range("epsilon", epsilon, 0, open_low=True)
        super().__init__([1.0], [0.0], lipschitz=1.0, rho=0.0, solution=[0.0, 0.0])
        self.delta, self.epsilon = delta, epsilon

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        h_x, h_y = (functional.huber_loss(u, 0 * u, delta=self.epsilon) for u in (x, y))
        return (1 - self.delta) * (h_x - h_y) + self.delta * x @ y

    def operator(self, z: Tensor) -> Tensor:
        return z.clamp(-self.epsilon, self.epsilon).lerp_(_rotate(z), self.delta)


class OuyangXu(Problem):
    """f = xᵀHx/2 − hᵀx − ⟨Ax − b, y⟩ from 0, a worst case for first-order methods. R ≤ 1.

    Counting from 1, A_ij is ¼ if i + j = n + 1 and −¼ if i + j = n, with n = ``size``; H = 2AᵀA,
    b = ¼·1 and h = e_n/4. The solution is x* = (1, …, n), y* = −½·1.

    Examples:
        >>> game = OuyangXu(size=2)
        >>> game.solution.tolist(), game.operator(game.solution).norm().item()
        ([1.0, 2.0, -0.5, -0.5], 0.0)
    """

    matrix: Tensor

    def __init__(self, size: int = 200) -> None:
        check_count("size", size)
        zeros = torch.zeros(size, dtype=torch.float64)
        solution = torch.cat([torch.arange(1, size + 1), zeros - 0.5])
        super().__init__(zeros, zeros, lipschitz=1.0, rho=0.0, solution=solution)
        identity = torch.eye(size, dtype=torch.float64)
        self.register_buffer("matrix", (identity - identity.roll(1, 0).tril()).flip(0) / 4)

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        image = self.matrix @ x
        return image @ image - x[-1] / 4 - (image - 0.25) @ y

    def operator(self, z: Tensor) -> Tensor:
        x, y = self.split(z)
        image = functional.linear(x, self.matrix)
        descent = (2 * image - y) @ self.matrix
        descent[..., -1] -= 0.25
        return torch.cat([descent, image - 0.25], -1)


class DiracGAN(Problem):
    """The smallest GAN: f = log σ(xy) + log σ(0) from (1, 1), with z* = 0.

    The data is a point at 0, the generator a point at x, and the discriminator has slope y. The
    game is not monotone (``rho`` is None), and R = 1.5 holds only on the disc ‖z‖ ≤ 2.

    Examples:
        >>> from torch_anchor import solve
        >>> bool(solve(DiracGAN()).solution.norm() < 1e-5)
        True
    """

    def __init__(self) -> None:
        super().__init__([1.0], [1.0], lipschitz=1.5, solution=[0.0, 0.0])

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        return functional.logsigmoid(x @ y) - math.log(2)

    def operator(self, z: Tensor) -> Tensor:
        return _rotate(z) * torch.sigmoid(-z.prod(-1, keepdim=True))


def bilinear_field(matrix: Tensor, x: Tensor, y: Tensor) -> Tensor:
    """Return (Ay, −Aᵀx), the operator of xᵀAy."""
    return torch.cat([functional.linear(y, matrix), -(x @ matrix)], -1)


def _rotate(z: Tensor) -> Tensor:
    """Return (y, −x), the operator of ⟨x, y⟩."""
    x, y = z.chunk(2, -1)
    return torch.cat([y, -x], -1)
