"""The record of a run: every evaluation, and each game's best point and termination."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .diagonal_scaling import DiagonalScaling
from .games.game import Game
from .games.logarithms import Logarithms
from .games.space import Point
from .goal import VANISHED, Goal, RowTest

_PROGRESS = 0.99  # a residual enters the history below this share of the last one that did
UNDEFINED = (ArithmeticError, ValueError, torch.linalg.LinAlgError)


class Termination(NamedTuple):
    status: str
    what: str
    advice: str = ""


CONVERGED = Termination("converged", "Converged")
OUT_OF_BUDGET = Termination(
    "max_evaluations",
    "The budget ran out",
    "Raise max_evaluations, or solve again from this point.",
)


class Interrupted(Exception):
    """Ends a stage of the run from however deep in the calls. Another follows if a game is open."""


class Run:
    """Every accelerator evaluates G through this, and offers it the points that it finds.

    Attributes:
        evaluations, halved_at: The count in this stage, and its value at the last halving.
        open, residuals, terminations: For each game.
        residual: That of the worst open game.
        sizes, slope: How large each game's G is near the start, and how steep. See `calibrate`.
        steps: Those of the last `step`.
        zero_players: The players whose G has been zero at every evaluation.
        least_asymmetry: That of the Jacobians so far, or NaN if none has been measured.
        error: What G last raised in place of a value that is not finite.
    """

    scaling: DiagonalScaling

    def __init__(self, game: Game, goal: Goal, budget: float) -> None:
        self.game, self.space, self.goal, self._budget = game, game.space, goal, budget
        self.after_evaluation: Callable[[], None] | None = None
        self.logarithms: Logarithms | None = None
        self.evaluations = self.halved_at = self._earlier = 0
        self.history: list[tuple[int, float]] = []
        self.zero_players = dict(game.places)
        self.least_asymmetry = torch.tensor(math.nan, dtype=torch.float64, device="cpu")
        self.error: Exception | None = None
        self.steps: Tensor | float = 1.0
        z = game.begin()
        self.best = Point(z, z, z)  # G follows with the first offer
        self.terminations = [OUT_OF_BUDGET] * self.space.count
        self.sizes = torch.zeros(self.space.count, dtype=torch.float64, device="cpu")
        self.slope, self.open = 0.0, self.sizes == 0
        self.residuals, self._excess = self.sizes + math.inf, self.sizes + math.inf
        self.tolerances = goal.tolerances(self.sizes, self.sizes, self.sizes)
        self._ended: Tensor | None = None  # the entries that this stage leaves alone
        self._rows: RowTest | None = None
        self._forget(self.open)

    @property
    def total(self) -> int:
        """The evaluations of all stages."""
        return self._earlier + self.evaluations

    @property
    def is_near_rounding(self) -> Tensor:
        """For each game, whether rounding could be all that is left of the residual."""
        return self.residuals <= self.space.epsilon**0.5 * self.sizes

    def in_game(self, z: Tensor) -> Tensor:
        """Convert z to the game's own coordinates."""
        return self.logarithms.to_game(z) if self.logarithms else z

    def begin_stage(self) -> Point:
        """Evaluate at the best point. From here on G is zero in the games that have ended."""
        self._earlier, self.evaluations, self.halved_at = self.total, 0, 0
        self.include(self.open)
        g = self.evaluate(self.best.z)
        if self._rows is None:
            self.scaling = DiagonalScaling(self.space, self.best.z, g)
            self._rows = RowTest(self.space, self.scaling, self.goal.default, self.evaluate)
        return self.point(self.best.z, g)

    def include(self, games: Tensor) -> None:
        """Evaluate these games only. The others stay at their best points."""
        self._ended = None if games.all() else self.space.spread(~games)

    def take_logarithms(self, logarithms: Logarithms) -> None:
        """Go on in these coordinates, in a new stage."""
        self.logarithms, self.space, self._rows = logarithms, logarithms.space, None
        self.best = self.best._replace(z=logarithms.from_game(self.best.z))
        self._forget(self.open)
        raise Interrupted

    def reopen(self, games: Tensor, z: Tensor) -> None:
        """Let these games begin the next stage at z."""
        self.open, self.best = (
            games,
            self.best._replace(z=z.where(self.space.spread(games), self.best.z)),
        )
        self._forget(games)

    def evaluate(self, z: Tensor) -> Tensor:
        """Return G at a feasible point. After the start, an error in G gives NaN."""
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
        if self.zero_players:
            self.zero_players = {
                name: own for name, own in self.zero_players.items() if not value[own].any()
            }
        if self.after_evaluation:
            self.after_evaluation()
        return self._masked(self.logarithms.field(z, value) if self.logarithms else value)

    def point(self, z: Tensor, g: Tensor) -> Point:
        """Add the shortest residual. A user's own prox shows its normal only in a `step`."""
        return Point(z, g, self._masked(self.space.residual(z, g)))

    def step(self, u: Tensor, steps: Tensor | float) -> Point:
        """Evaluate at the proximal point of u. What the prox removes is a normal there."""
        z, self.steps = self.space.prox(u, steps), steps
        g = self.evaluate(z)
        return Point(
            z, g, self._masked((u - z).div_(steps).add_(g)) if self.space.constrained else g
        )

    def visit(self, z: Tensor, steps: Tensor | float) -> Point:
        """Evaluate at z with `look`, and `offer` the point."""
        return self.offer(self.look(z, steps))

    def look(self, z: Tensor, steps: Tensor | float) -> Point:
        """Evaluate at z, made feasible."""
        z = self.space.retract(z)
        g = self.evaluate(z)
        if self.space.has_user_prox and g.isfinite().all():
            return self.step(z - steps * g, steps)
        return self.point(z, g)

    def offer(self, point: Point, norm: float | None = None) -> Point:
        """Keep what is the best so far, and end the run if that is good enough for every game."""
        if norm is not None and self.space.batch is None and norm > self._useful:
            return point
        given, norms = point, self.space.norms(point.f)
        is_close = (norms <= self.tolerances) & self.open
        if is_close.any() and not self.space.has_user_prox:  # a step's normal has been rounded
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
        self._update_progress()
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
                self.goal.tolerances(self.sizes, norms(start.f), slopes),
            )
            self._rows = RowTest(self.space, self.scaling, self.goal.default, self.evaluate)
            self._forget(self.open & (self._excess > 1))
        # With a user's own prox, the start's residual is only an estimate.
        for point in [trial] if self.space.has_user_prox else [start, trial]:
            self.offer(point)

    def meets(self, point: Point, rest: Tensor) -> Tensor:
        """Tell for each game whether the point would pass if its residual were ``rest``."""
        assert self._rows is not None
        games = (self.space.norms(rest) <= self.tolerances) & self.open
        if not (self.goal.is_default and games.any()):
            return games
        return games & (self._rows.measure(point, games, self.total, rest) <= 1)

    def share_wanted(self, point: Point) -> float:
        """Return the share of this residual at which the worst game may be expected to pass."""
        share = (self.tolerances / self.space.norms(point.f)).nan_to_num(1)[self.open].min().item()
        return min(share, 1) * (VANISHED if self.goal.is_default else 1)

    def end(self, games: Tensor, termination: Termination, new_stage: bool = True) -> None:
        """Close these games, if they are open. One that has met the goal has converged."""
        games = games & self.open
        if not games.any():
            return
        has_passed = (self._excess <= 1).tolist()
        for game in games.nonzero()[:, 0].tolist():
            self.terminations[game] = CONVERGED if has_passed[game] else termination
        self.open = self.open & ~games
        if new_stage or not self.open.any():
            raise Interrupted
        self._update_progress()

    def _judge(self, point: Point, games: Tensor, norms: Tensor) -> None:
        """Apply the row test to a point whose norm is within these games' tolerance."""
        assert self._rows is not None
        excess = torch.zeros_like(norms)
        if self.goal.is_default and games.any():
            if not self._rows.is_due(point, games, self.total):
                return
            excess = self._rows.measure(point, games, self.total, point.f)
            if not self.sizes.any():  # Before `calibrate`, a small unit would pass for a solution.
                games = games & self._rows.is_small_for_the_slope(norms)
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

    def _update_progress(self) -> None:
        """Note when the worst residual halves. Noise sets small records, but seldom halves one."""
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
        """Drop the best residuals of these games, since their meaning has changed."""
        self.residuals = self.residuals.masked_fill(games, math.inf)
        self._excess = self._excess.masked_fill(games, math.inf)
        self._levels = [math.inf, math.inf]
        self._update_progress()

    def _masked(self, vector: Tensor) -> Tensor:
        return vector if self._ended is None else vector.masked_fill(self._ended, 0)
