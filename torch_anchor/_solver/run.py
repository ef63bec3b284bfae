"""The account of a run: every evaluation, and each game's best point and ending."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .games.game import Game
from .games.logarithms import Logarithms
from .games.space import Point
from .goal import VANISHED, Goal, RowTest
from .units import Units

_PROGRESS = 0.99  # a residual enters the history below this share of the last one that did
UNDEFINED = (ArithmeticError, ValueError, torch.linalg.LinAlgError)


class Ending(NamedTuple):
    status: str
    what: str
    advice: str = ""


CONVERGED = Ending("converged", "Converged")
OUT_OF_BUDGET = Ending(
    "max_evaluations",
    "The budget ran out",
    "Raise max_evaluations, or solve again from this point.",
)


class Interrupted(Exception):
    """Ends a leg of the run from however deep within a move. Another follows if a game is open."""


class Run:
    """Every move evaluates G through this, and offers it each point whose residual it knows.

    Attributes:
        evaluations, halved_at: Those of this leg, and that at which the best residual last halved.
        open, residuals, endings: For each game.
        residual: That of the worst open game.
        sizes, slope: How large each game's G is near the start, and how steep. See `calibrate`.
        steps: Those of the last `step`.
        silent: The players whose G has been zero at every evaluation.
        error: What G last raised in place of a value that is not finite.
    """

    units: Units

    def __init__(self, game: Game, goal: Goal, budget: float) -> None:
        self.game, self.space, self.goal, self._budget = game, game.space, goal, budget
        self.after_evaluation: Callable[[], None] | None = None
        self.logarithms: Logarithms | None = None
        self.evaluations = self.halved_at = self._earlier = 0
        self.history: list[tuple[int, float]] = []
        self.silent = dict(game.places)
        self.error: Exception | None = None
        self.steps: Tensor | float = 1.0
        z = game.begin()
        self.best = Point(z, z, z)  # G follows with the first offer
        self.endings = [OUT_OF_BUDGET] * self.space.count
        self.sizes = torch.zeros(self.space.count, dtype=torch.float64, device="cpu")
        self.slope, self.open = 0.0, self.sizes == 0
        self.residuals, self._excess = self.sizes + math.inf, self.sizes + math.inf
        self.tolerances = goal.tolerances(self.sizes, self.sizes)
        self._ended: Tensor | None = None  # the entries that this leg leaves alone
        self._rows: RowTest | None = None
        self._forget(self.open)

    @property
    def total(self) -> int:
        """The evaluations of all legs."""
        return self._earlier + self.evaluations

    @property
    def is_fine(self) -> Tensor:
        """For each game, whether rounding could be all that is left of the residual."""
        return self.residuals <= self.space.epsilon**0.5 * self.sizes

    def in_game(self, z: Tensor) -> Tensor:
        """In the game's own coordinates."""
        return self.logarithms.to_game(z) if self.logarithms else z

    def begin_leg(self) -> Point:
        """Evaluate at the best point. From here on G is zero in the games that have ended."""
        self._earlier, self.evaluations, self.halved_at = self.total, 0, 0
        self.include(self.open)
        g = self.evaluate(self.best.z)
        if self._rows is None:
            self.units = Units(self.space, self.best.z, g)
            self._rows = RowTest(self.space, self.units, self.goal.default, self.evaluate)
        return self.point(self.best.z, g)

    def include(self, games: Tensor) -> None:
        """Evaluate these games only. The others stay at their best points."""
        self._ended = None if games.all() else self.space.spread(~games)

    def take_logarithms(self, logarithms: Logarithms) -> None:
        """Go on in these coordinates, in a new leg."""
        self.logarithms, self.space, self._rows = logarithms, logarithms.space, None
        self.best = self.best._replace(z=logarithms.from_game(self.best.z))
        self._forget(self.open)
        raise Interrupted

    def reopen(self, games: Tensor, z: Tensor) -> None:
        """Let these games begin the next leg at z."""
        self.open, self.best = (
            games,
            self.best._replace(z=z.where(self.space.spread(games), self.best.z)),
        )
        self._forget(games)

    def evaluate(self, z: Tensor) -> Tensor:
        """G at a feasible point. After the start, an error such as ``math.exp``'s gives NaN."""
        if self.total + 1 > self._budget:
            self.end(self.open, OUT_OF_BUDGET)
            raise Interrupted
        if self._ended is not None:
            z = self.best.z.where(self._ended, z)
        point = self.in_game(z)
        try:
            value = self.game.evaluate(point)
        except UNDEFINED as error:
            if not self.total:
                raise
            value, self.error = torch.full_like(z, math.nan), error
        self.evaluations += 1 if self.total else 1 + self.game.extra_calls
        if self.silent:
            self.silent = {name: own for name, own in self.silent.items() if not value[own].any()}
        if self.after_evaluation:
            self.after_evaluation()
        return self._masked(self.logarithms.field(z, value) if self.logarithms else value)

    def point(self, z: Tensor, g: Tensor) -> Point:
        """With the shortest residual. A user's own prox shows its normal only in a `step`."""
        return Point(z, g, self._masked(self.space.residual(z, g)))

    def step(self, u: Tensor, steps: Tensor | float) -> Point:
        """Evaluate at the proximal point of u. What the prox removes is a normal there."""
        z, self.steps = self.space.prox(u, steps), steps
        g = self.evaluate(z)
        return Point(
            z, g, self._masked((u - z).div_(steps).add_(g)) if self.space.constrained else g
        )

    def visit(self, z: Tensor, steps: Tensor | float) -> Point:
        """`look` at z, and `offer` it."""
        return self.offer(self.look(z, steps))

    def look(self, z: Tensor, steps: Tensor | float) -> Point:
        """Evaluate at z, made feasible."""
        z = self.space.retract(z)
        g = self.evaluate(z)
        if self.space.opaque and g.isfinite().all():
            return self.step(z - steps * g, steps)
        return self.point(z, g)

    def offer(self, point: Point, norm: float | None = None) -> Point:
        """Keep what is the best so far, and end the run if that is good enough for every game."""
        if norm is not None and self.space.batch is None and norm > self._useful:
            return point
        given, norms = point, self.space.norms(point.f)
        is_close = (norms <= self.tolerances) & self.open
        if is_close.any() and not self.space.opaque:  # a step's normal has been rounded
            point = self.point(point.z, point.g)
            norms = self.space.norms(point.f)
            is_close = (norms <= self.tolerances) & self.open
        self.keep(point, (norms < self.residuals) & self.open & self._excess.isinf(), norms)
        if is_close.any():
            self._judge(point, is_close & (self._excess > 1), norms)
        return given

    def keep(self, point: Point, games: Tensor, norms: Tensor) -> None:
        """Take the point for the best of these games."""
        if not games.any():
            return
        self.best = point if games.all() else point.where(self.space.spread(games), self.best)
        self.residuals = norms.where(games, self.residuals)
        self._take_stock()
        if self.residual <= _PROGRESS * (self.history[-1][1] if self.history else math.inf):
            self.history.append((self.total, self.residual))

    def calibrate(self, start: Point, trial: Point) -> None:
        """Set each game's tolerance, from its residual at the start and a first short move."""
        norms = self.space.norms
        if not self.sizes.any():
            slopes = (norms(trial.g - start.g) / norms(trial.z - start.z)).nan_to_num(0, 0)
            change = slopes * norms(start.z).clamp(min=1)
            self.sizes = norms(start.g).maximum(norms(start.f)).maximum(change)
            self.slope, self.tolerances = (
                slopes.max().item(),
                self.goal.tolerances(self.sizes, norms(start.f)),
            )
            self._rows = RowTest(self.space, self.units, self.goal.default, self.evaluate)
            self._forget(self.open & (self._excess > 1))
        # With a user's own prox, the start's residual is only an estimate.
        for point in [trial] if self.space.opaque else [start, trial]:
            self.offer(point)

    def meets(self, point: Point, rest: Tensor) -> Tensor:
        """For each game, whether the point would do if its residual were ``rest``."""
        assert self._rows is not None
        games = (self.space.norms(rest) <= self.tolerances) & self.open
        if not (self.goal.is_default and games.any()):
            return games
        return games & (self._rows.measure(point, games, self.total, rest) <= 1)

    def share_wanted(self, point: Point) -> float:
        """The share of this residual at which the worst game may be expected to pass."""
        share = (self.tolerances / self.space.norms(point.f)).nan_to_num(1)[self.open].min().item()
        return min(share, 1) * (VANISHED if self.goal.is_default else 1)

    def end(self, games: Tensor, ending: Ending, new_leg: bool = True) -> None:
        """Close these games, if they are open. One that has met the goal has converged."""
        games = games & self.open
        if not games.any():
            return
        has_passed = (self._excess <= 1).tolist()
        for game in games.nonzero()[:, 0].tolist():
            self.endings[game] = CONVERGED if has_passed[game] else ending
        self.open = self.open & ~games
        if new_leg or not self.open.any():
            raise Interrupted
        self._take_stock()

    def _judge(self, point: Point, games: Tensor, norms: Tensor) -> None:
        """The point is within the tolerance of these games, which have not passed yet."""
        assert self._rows is not None
        excess = torch.zeros_like(norms)
        if self.goal.is_default and games.any():
            if not self._rows.is_due(point, games, self.total):
                return
            excess = self._rows.measure(point, games, self.total, point.f)
        games = games & (excess < self._excess)
        self._excess = excess.where(games, self._excess)
        self.keep(point, games, norms)
        if not (self._excess[self.open] <= 1).all():
            return
        if not games.equal(self.open):  # no evaluation has seen this mixture
            mixture = self.look(self.best.z, self.steps)
            if not (self.space.norms(mixture.f) <= self.tolerances)[self.open].all():
                self._forget(self.open)
                return
        self.end(self.open, CONVERGED)

    def _take_stock(self) -> None:
        """Rounding errors and noise set many small records, but they seldom halve one."""
        if not self.open.any():
            return
        residuals = self.residuals[self.open]
        self.residual = residuals.max().item()
        self._useful = max(self.residual, self.tolerances.max().item())
        weighed = residuals / self.tolerances[self.open] if self.tolerances.all() else residuals
        for kind, worst in enumerate([weighed.max().item(), self._excess[self.open].max().item()]):
            if worst < self._levels[kind] / 2:
                self._levels[kind], self.halved_at = worst, self.evaluations

    def _forget(self, games: Tensor) -> None:
        """The scores of these games have changed their meaning."""
        self.residuals = self.residuals.masked_fill(games, math.inf)
        self._excess = self._excess.masked_fill(games, math.inf)
        self._levels = [math.inf, math.inf]
        self._take_stock()

    def _masked(self, vector: Tensor) -> Tensor:
        return vector if self._ended is None else vector.masked_fill(self._ended, 0)
