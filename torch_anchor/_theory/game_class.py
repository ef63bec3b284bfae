"""A class of games: what any two points of one satisfy, and its worst linear member."""

import math
import numbers
from dataclasses import dataclass

import numpy as np
from torch import Tensor

from ..problems import Problem
from .tracing import LARGEST, Array, Trace

_GRID = 2001  # eigenvalues along the edge of the class


class LinearGame(Problem):
    """f = ax²/2 + bxy − ay²/2 from (1, 0), with ``curvature`` a and ``coupling`` b. z* = 0."""

    def __init__(self, curvature: float, coupling: float, lipschitz: float, rho: float) -> None:
        super().__init__([1.0], [0.0], lipschitz=lipschitz, rho=rho, solution=[0.0, 0.0])
        self.curvature, self.coupling = curvature, coupling

    def objective(self, x: Tensor, y: Tensor) -> Tensor:
        return self.curvature * (x @ x - y @ y) / 2 + self.coupling * x @ y

    def extra_repr(self) -> str:
        return f"curvature={self.curvature:.6g}, coupling={self.coupling:.6g}"


@dataclass(frozen=True)
class GameClass:
    """All G with ‖ΔG‖ ≤ R‖Δz‖, ⟨ΔG, Δz⟩ ≥ ρ‖ΔG‖² and, if μ > 0, ⟨ΔG, Δz⟩ ≥ μ‖Δz‖²."""

    lipschitz: float
    rho: float
    strong_monotonicity: float

    def __post_init__(self) -> None:
        for name, value in dict(vars(self)).items():
            real = isinstance(value, numbers.Real) and not isinstance(value, bool)
            if not (real or isinstance(value, Tensor) and value.numel() == 1):
                raise TypeError(f"Got {name}={value!r}. Set it to a number.")
            if not math.isfinite(value):
                raise ValueError(f"Got {name}={value!r}. Set it to a finite number.")
            object.__setattr__(self, name, float(value))
        if self.lipschitz <= 0:
            raise ValueError(f"Got lipschitz={self.lipschitz}. Set it to a number above zero.")
        if not 0 <= self.strong_monotonicity <= self._steepest:
            raise ValueError(
                f"Got strong_monotonicity={self.strong_monotonicity}. With lipschitz="
                f"{self.lipschitz} and rho={self.rho}, set it from 0 to {self._steepest:.6g}: no "
                "game has more."
            )

    def __str__(self) -> str:
        kinds = [f"{self.lipschitz:g}-Lipschitz"]
        if self.strong_monotonicity:
            kinds.append(f"{self.strong_monotonicity:g}-strongly monotone")
        if self._needs_rho:
            kinds.append(f"{self.rho:g}-comonotone" if self.rho else "monotone")
        return ", ".join(kinds)

    @property
    def has_one_member(self) -> bool:
        """Whether the conditions leave G(z) = μ(z − z*) alone."""
        return self.strong_monotonicity == self._steepest

    def conditions(self, dz: Array, dg: Array) -> list[tuple[Array, Array]]:
        """Each condition on Δz and ΔG as a pair with ⟨left, right⟩ ≥ 0."""
        pairs = [(self.lipschitz * dz - dg, self.lipschitz * dz + dg)]
        if self._needs_rho:
            pairs.append((dg, dz - self.rho * dg))
        if self.strong_monotonicity:
            pairs.append((dg - self.strong_monotonicity * dz, dz))
        return pairs

    def worst_linear_game(self, traced: Trace, measure: str) -> LinearGame:
        """The `LinearGame` of the class on which the method's answer is worst.

        There G multiplies x − iy by λ = a + ib, so the answer is a polynomial in λ, which is
        largest on the edge of the region that the class allows.
        """
        low, high = 0.0, 2.0
        for _ in range(3):  # each grid spans the neighbours of the best place on the last
            places = np.linspace(low, high, _GRID)
            eigenvalues = self._edge(places)
            answers = _on_linear_games(traced, eigenvalues)[traced.answer]
            best = np.abs(answers * (eigenvalues if measure == "norm_squared" else 1)).argmax()
            low, high = places[max(best - 1, 0)], places[min(best + 1, _GRID - 1)]
        worst = complex(eigenvalues[best])
        return LinearGame(worst.real, worst.imag, self.lipschitz, self.rho)

    def novelty(self, traced: Trace) -> Array:
        """The largest ‖G − μz‖ at each point of the trace, over the linear games."""
        eigenvalues = self._edge(np.linspace(0, 2, _GRID))
        points = _on_linear_games(traced, eigenvalues)
        return np.abs((eigenvalues - self.strong_monotonicity) * points).max(axis=1)

    @property
    def _needs_rho(self) -> bool:
        return self.rho > 0 or not self.strong_monotonicity

    @property
    def _steepest(self) -> float:
        """The largest ‖ΔG‖/‖Δz‖, which a positive ρ also limits."""
        return min(self.lipschitz, 1 / self.rho) if self.rho > 0 else self.lipschitz

    def _edge(self, places: Array) -> Array:
        """From 0 to 1 the modulus grows at the widest angle, and from 1 to 2 the angle closes."""
        mu = self.strong_monotonicity
        modulus = mu + (self._steepest - mu) * np.minimum(places, 1)
        cosine = np.maximum(self.rho * modulus, mu / modulus) if mu else self.rho * modulus
        turn = np.arccos(cosine.clip(-1, 1)) * np.minimum(2 - places, 1)
        cosine = np.where(places <= 1, cosine.clip(-1, 1), np.cos(turn))  # keeps a zero exact
        return modulus * (cosine + 1j * np.sin(turn))


def _on_linear_games(traced: Trace, eigenvalues: Array) -> Array:
    """Each point of the trace, as a row, from z^0 = 1 under G(z) = λz for each λ."""
    columns = np.ones((len(traced.points), len(eigenvalues)), complex)
    points = np.zeros_like(columns)
    with np.errstate(over="ignore", invalid="ignore"):
        for i in range(1, len(points)):
            points[i] = traced.points[i, :i] @ columns[:i]
            columns[i] = eigenvalues * points[i] / traced.gradients[i, i]
    if not np.abs(points).max() < LARGEST:
        raise ValueError(
            f"On a linear game of this class the method grows more than {LARGEST:g}-fold, beyond "
            "what can be bounded in float64. Lower its step size, or check lipschitz."
        )
    return points
