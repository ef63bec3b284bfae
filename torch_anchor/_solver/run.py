"""The account of one run: every evaluation, the best point, and the goal."""

import math
from collections.abc import Callable
from typing import NamedTuple, NoReturn

import torch
from torch import Tensor

from .games.game import Game

_PROGRESS = 0.99  # a residual enters the history below this share of the last one that did
_UNDEFINED = (ArithmeticError, ValueError, torch.linalg.LinAlgError)
_DEFAULT, _FOR_GRADIENTS = 1e-6, 1e-12


class Point(NamedTuple):
    """A feasible z, with G there and the residual F: G plus a normal of the constraints."""

    z: Tensor
    g: Tensor
    f: Tensor


class Goal(NamedTuple):
    """The tolerances as `solve` got them."""

    absolute: float | None
    relative: float | None
    for_gradients: bool = False

    @property
    def is_default(self) -> bool:
        return self.absolute is None and self.relative is None


class Finished(Exception):
    """Ends a run from however deep within a move. Its arguments are the status and the message."""


class Run:
    """Every move evaluates G through this, and offers it each point whose residual it knows.

    Attributes:
        size, slope: How large and how steep G is near the start, or zero before `calibrate`.
        tolerance: The residual that ends the run.
        halved_at: The evaluation at which the best residual last halved.
        exploring: Whether a move is probing, perhaps far away. An error such as that of
            ``math.exp`` then counts as a value that is not finite.
    """

    def __init__(self, game: Game, goal: Goal, budget: float) -> None:
        self._game, self.space, self.goal, self.budget = game, game.space, goal, budget
        self.exploring = False
        self.after_evaluation: Callable[[], None] | None = None
        self.evaluations = self.halved_at = 0
        self.best, self.residual = game.begin(), math.inf
        self.history: list[tuple[int, float]] = []
        self.size = self.slope = 0.0
        self.tolerance = goal.absolute or 0.0
        self._emphasis: Tensor | None = None  # for each game, the tolerance over its own
        self._score = self._level = math.inf

    @property
    def is_fine(self) -> bool:
        """Whether the residual is small enough that rounding could be all that is left of it."""
        return self.residual <= self.space.epsilon**0.5 * self.size

    def evaluate(self, z: Tensor) -> Tensor:
        """G at a feasible point."""
        if self.evaluations + 1 > self.budget:
            advice = "Raise max_evaluations, or solve again from this point."
            self.finish("max_evaluations", "The budget ran out", advice)
        try:
            value = self._game.evaluate(z)
        except _UNDEFINED:
            if not self.exploring:
                raise
            value = torch.full_like(z, math.nan)
        self.evaluations += 1 if self.evaluations else 1 + self._game.extra_calls
        if self.after_evaluation:
            self.after_evaluation()
        return value

    def step(self, u: Tensor, steps: Tensor | float) -> Point:
        """Evaluate at the proximal point of u. What the prox removes is a normal there."""
        z = self.space.prox(u, steps)
        g = self.evaluate(z)
        return Point(z, g, (u - z).div_(steps).add_(g) if self.space.constrained else g)

    def visit(self, z: Tensor, steps: Tensor | float) -> Point:
        """`look` at z, and `offer` it."""
        return self.offer(self.look(z, steps))

    def look(self, z: Tensor, steps: Tensor | float) -> Point:
        """Evaluate at z, made feasible. A user's own prox shows its normal only in a step."""
        z = self.space.retract(z)
        g = self.evaluate(z)
        if self.space.opaque and g.isfinite().all():
            return self.step(z - steps * g, steps)
        return Point(z, g, self.space.residual(z, g))

    def offer(self, point: Point, norm: float | None = None) -> Point:
        """Keep the point if it is the best so far, and end the run if it is good enough."""
        score, residual = self.measure(point.f, norm)
        if score <= self.tolerance and not self.space.opaque:  # a step's normal has been rounded
            score, residual = self.measure(self.space.residual(point.z, point.g))
        if score < self._score:
            self.best, self._score, self.residual = point.z, score, residual
            last = self.history[-1][1] if self.history else math.inf
            if residual <= _PROGRESS * last or score <= self.tolerance:
                self.history.append((self.evaluations, residual))
            # Rounding errors and noise set many small records, but they seldom halve one.
            if score <= self._level / 2:
                self._level, self.halved_at = score, self.evaluations
            if score <= self.tolerance:
                self.finish("converged", "Converged")
        return point

    def measure(self, f: Tensor, norm: float | None = None) -> tuple[float, float]:
        """What is compared with the tolerance, and the residual's norm, of the worst game."""
        if self.space.batch is None:
            norm = norm or length(f)
            return norm, norm
        norms = self._norms(f)
        scores = norms if self._emphasis is None else norms * self._emphasis
        return scores.max().item(), norms.max().item()

    def calibrate(self, start: Point, trial: Point) -> None:
        """Set each game's tolerance, from its residual at the start and a first short move."""
        slope = self._norms(trial.g - start.g) / self._norms(trial.z - start.z)
        change = slope.nan_to_num(0, 0) * self._norms(start.z).clamp(min=1)
        sizes = self._norms(start.g).maximum(self._norms(start.f)).maximum(change)
        self.size, self.slope = sizes.max().item(), slope.nan_to_num(0, 0).max().item()
        if self.goal.is_default:
            default = _FOR_GRADIENTS if self.goal.for_gradients else _DEFAULT
            tolerances = default * torch.where(sizes > 0, sizes, 1).clamp(max=1)
        else:
            first = self._norms(start.f)
            first = torch.where(first > 0, first, first.max())
            tolerances = ((self.goal.relative or 0.0) * first).clamp(min=self.tolerance)
        self.tolerance = tolerances.max().item()
        if self.space.batch is not None and tolerances.min() > 0:
            self._emphasis = self.tolerance / tolerances
        self._score = self._level = math.inf  # the scores have changed their meaning
        # With a user's own prox, the start's residual is only an estimate.
        known = [trial] if self.space.opaque else [start, trial]
        for point in sorted(known, key=lambda point: self.measure(point.f)[0]):
            self.offer(point)

    def finish(self, status: str, what: str, advice: str = "") -> NoReturn:
        """End the run."""
        summary = f"{what}: residual {self.residual:.2e} after {self.evaluations:,} evaluations."
        raise Finished(status, f"{summary} {advice}".rstrip())

    def _norms(self, vector: Tensor) -> Tensor:
        """The norm of each game's entries, as a double on the CPU."""
        if self.space.batch is None:
            return torch.tensor([length(vector)], dtype=torch.float64, device="cpu")
        return torch.linalg.vector_norm(vector[self.space.batch].cpu().double(), dim=1)


def length(vector: Tensor) -> float:
    """The Euclidean norm, also where the squares would overflow or vanish."""
    norm = math.sqrt(torch.dot(vector, vector).item())
    if 1e-15 < norm < math.inf:
        return norm
    largest = vector.abs().max().item()
    return largest * (vector / largest).norm().item() if 0 < largest < math.inf else largest
