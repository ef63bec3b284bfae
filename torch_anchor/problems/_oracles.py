"""Seeded, unbiased estimates of a game's operator."""

import math
import random
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ._problem import Problem, check_count, check_range


class Oracle(Problem):
    """A game seen through noise. Subclasses override ``estimate``.

    It shares the weights and constants of ``game``. ``backward()`` and ``step(opt)`` use a new
    estimate each time, while ``operator(z)`` stays exact, to measure by. The random state and the
    count of estimates are in ``state_dict()``.

    Attributes:
        condition_number: The paper's K_G: every estimate has ‖Ĝ(z)‖² ≤ K_G‖G(z)‖². It is infinite
            for noise that does not vanish with G.
        generator: The source of all randomness, on the CPU.
        draws: How many estimates have been made.

    Examples:
        >>> class Dropped(Oracle):  # G is lost half of the time, and doubled otherwise
        ...     def estimate(self, z):
        ...         return self.game.sample(z) * 2 * torch.randint(2, (), generator=self.generator)
        >>> oracle = Dropped(Problem([1.0], operator=lambda z: z))
        >>> sorted({oracle.backward().item() for _ in range(20)})
        [0.0, 2.0]
    """

    condition_number = math.inf

    def __init__(self, game: Problem, *, seed: int = 0) -> None:
        if not isinstance(game, Problem):
            raise TypeError(
                f"An oracle wraps a Problem, got {type(game).__name__}. For a plain function, "
                "pass Problem(start, operator=function)."
            )
        super().__init__(
            *game._weights(),
            lipschitz=game.lipschitz,
            rho=game.rho,
            solution=game.solution,
            constraints=game.constraints,
        )
        self.game = game
        # A stream of its own: one shared with an equally seeded game or inner oracle is biased.
        depth = sum(isinstance(module, Oracle) for module in self.modules())
        stream = random.Random(f"{seed} {depth}").getrandbits(32)
        self.generator = torch.Generator().manual_seed(stream)
        self.draws = 0

    def estimate(self, z: Tensor) -> Tensor:
        """Return a random vector whose mean is G(z), drawn with ``self.generator``."""
        raise NotImplementedError(f"{type(self).__name__} must override estimate(z).")

    def sample(self, z: Tensor) -> Tensor:
        estimate = self.estimate(z)
        self.draws += 1
        return estimate

    def operator(self, z: Tensor) -> Tensor:
        return self.game.operator(z)

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        return self.game.objective(x, y)

    def forward(self) -> Tensor:
        return self.game()

    def get_extra_state(self) -> dict[str, Any]:
        return {"generator": self.generator.get_state(), "draws": self.draws}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        self.generator.set_state(state["generator"].cpu())
        self.draws = state["draws"]

    def _subset(self, z: Tensor, population: int, first_size: int, growth: float) -> Tensor:
        """Draw indices without replacement for each row of z, so that a full batch is exact."""
        # Capped in logarithms, where a long run cannot overflow.
        full = growth * math.log(self.draws + 1) >= math.log(population / first_size)
        size = population if full else math.ceil(first_size * (self.draws + 1) ** growth)
        keys = torch.rand(*z.shape[:-1], population, dtype=torch.float64, generator=self.generator)
        return keys.topk(min(size, population), sorted=False).indices.to(z.device)


class CoordinateSampling(Oracle):
    """Keep b = ``batch_size`` of G's N coordinates at random, scaled by N/b. K_G = (N/b)².

    Estimate number n, counted from 1, keeps ⌈b·n^``growth``⌉ coordinates, up to all of them.

    Examples:
        >>> oracle = CoordinateSampling(Problem([1.0] * 4, operator=lambda z: z))
        >>> sorted(oracle.backward().tolist()), oracle.condition_number
        ([0.0, 0.0, 0.0, 4.0], 16.0)
    """

    def __init__(
        self, game: Problem, batch_size: int = 1, *, growth: float = 0.0, seed: int = 0
    ) -> None:
        super().__init__(game, seed=seed)
        check_count("batch_size", batch_size, sum(self._sizes))
        check_range("growth", growth, 0)
        self.batch_size, self.growth = batch_size, growth
        self.condition_number = (sum(self._sizes) / batch_size) ** 2
        if isinstance(game, Oracle):
            self.condition_number *= game.condition_number

    def estimate(self, z: Tensor) -> Tensor:
        kept = self._subset(z, z.shape[-1], self.batch_size, self.growth)
        scale = torch.zeros_like(z).scatter_(-1, kept, z.shape[-1] / kept.shape[-1])
        return self.game.sample(z) * scale


class Minibatches(Oracle):
    """Average ``batch_size`` random terms of a finite sum G = (G_1 + … + G_N)/N.

    Args:
        game: The game with the whole sum as its operator.
        terms: ``terms(z, indices)`` returns the mean of G_i(z) over a tensor of indices.
        count: N.
        batch_size, growth: Estimate number n, counted from 1, averages ⌈batch_size·n^growth⌉
            different terms, up to all of them.
        condition_number: K_G, if the terms have ‖G_i‖² ≤ K_G‖G‖². In general they do not vanish
            at the solution, and it is infinite (or 1, for a full batch).

    Examples:
        >>> data = torch.tensor([1.0, 3.0])
        >>> game = Problem([0.0], operator=lambda z: z - data.mean())
        >>> oracle = Minibatches(game, lambda z, indices: z - data[indices].mean(), count=2)
        >>> sorted({oracle.backward().item() for _ in range(20)})
        [-3.0, -1.0]
    """

    def __init__(
        self,
        game: Problem,
        terms: Callable[[Tensor, Tensor], Tensor],
        count: int,
        batch_size: int = 1,
        *,
        growth: float = 0.0,
        condition_number: float = math.inf,
        seed: int = 0,
    ) -> None:
        super().__init__(game, seed=seed)
        check_count("count", count)
        check_count("batch_size", batch_size, count)
        check_range("growth", growth, 0)
        if condition_number != math.inf:
            check_range("condition_number", condition_number, 1)
        self.terms, self.count, self.batch_size, self.growth = terms, count, batch_size, growth
        self.condition_number = 1.0 if batch_size == count else condition_number

    def estimate(self, z: Tensor) -> Tensor:
        mean = self.terms(z, self._subset(z, self.count, self.batch_size, self.growth))
        if mean.shape != z.shape:
            raise ValueError(
                f"terms(z, indices) must return shape {tuple(z.shape)}, like z, got "
                f"{tuple(mean.shape)}. Average over the indices."
            )
        return mean


class AdditiveNoise(Oracle):
    """Add Gaussian noise to every coordinate of G. K_G is infinite.

    Estimate number n, counted from 1, has variance ``sigma``²/n^``decay`` in each coordinate:
    ``decay=0`` is constant noise, and ``decay=4`` is what the paper's theorem asks for.

    Examples:
        >>> oracle = AdditiveNoise(Problem(torch.zeros(10_000), operator=lambda z: z), sigma=0.1)
        >>> round(oracle.backward().std().item(), 2)
        0.1
    """

    def __init__(self, game: Problem, sigma: float, *, decay: float = 0.0, seed: int = 0) -> None:
        super().__init__(game, seed=seed)
        check_range("sigma", sigma, 0)
        check_range("decay", decay, 0)
        self.sigma, self.decay = sigma, decay

    def estimate(self, z: Tensor) -> Tensor:
        noise = torch.randn(z.shape, dtype=z.dtype, generator=self.generator).to(z.device)
        deviation = self.sigma * (self.draws + 1) ** (-self.decay / 2)
        return self.game.sample(z).add(noise, alpha=deviation)
