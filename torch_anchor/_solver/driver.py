"""Which move is tried when. The rule runs throughout, and takes over any point that is better."""

import math
from collections.abc import Callable

from torch import Tensor

from .moves import krylov
from .moves.rule import Rule
from .moves.scaling import Scaling
from .newton import newton
from .run import Point, Run
from .verdicts import Verdicts

_WARM_UP = 6  # evaluations in which the rule finds its step
_SCALING_AFTER, _SECOND_LOOK = 80, 1000
_SCALING_A_TINY_GAME = 250  # Newton has its own units, and the probes would cost the most
_BRISK = 1e-3  # a rule that gains this much while the run doubles is left as it is
_BLOWN = 1e2


class Driver:
    """Runs a game until `Finished` is raised. Each move returns the evaluation of its next turn.

    Attributes:
        games: The places in z of the independent games, if they are small enough for `newton`.
    """

    def __init__(self, run: Run) -> None:
        self._run = run
        self._scaling: Scaling | None = None
        self._newton: newton.Newton | None = None
        self.games: Tensor | None = None
        self._next_ray = self._scaled_at = 0

    def run(self, watch: Callable[[Rule], None] | None) -> None:
        """Show ``watch`` the rule before each of its trials."""
        self._begin(watch)
        run, rule, next_due = self._run, self._rule, 0.0
        due: dict[Callable[[], float], float] = {
            self._try_newton: 0,
            self._try_krylov: _WARM_UP,
            self._check: _WARM_UP,
            self._rescale: _SCALING_AFTER,
        }
        while True:
            if rule.left is not None or run.evaluations >= next_due:
                run.exploring = True
                if rule.left is not None:
                    self._after_restart(rule.point.z - rule.left)
                for move in due:
                    if run.evaluations >= due[move]:
                        due[move] = move()
                next_due, run.exploring = min(due.values()), False
            self._advance(rule)

    def steps(self) -> Tensor | float:
        """Step sizes that suit G's slope, as far as the run has measured it."""
        if (self._newton or self._scaling) and self._verdicts.scale is not None:
            return self._verdicts.scale**2
        return 1 / self._run.slope if 0 < self._run.slope < math.inf else 1.0

    def _begin(self, watch: Callable[[Rule], None] | None) -> None:
        run, z, space = self._run, self._run.best, self._run.space
        g = run.evaluate(z)
        if not g.isfinite().all():
            advice = "Start where it is defined."
            run.finish("not_finite", "G is NaN or infinite at the start", advice)
        start = Point(z, g, space.residual(z, g))
        self._rule, self._watch = Rule(run, start), watch
        if watch:
            watch(self._rule)
        if not space.opaque:
            run.offer(start)
        step = self._rule.search.step
        trial = self._rule.advance()
        if space.opaque:
            start = Point(z, g, (z - trial.z) / step)
        run.calibrate(start, trial)
        self._verdicts = Verdicts(run, start)
        self._level = run.residual

    def _advance(self, rule: Rule) -> None:
        if self._watch:
            self._watch(rule)
        before = rule.point
        rule.advance()
        if not math.isfinite(rule.search.residual):
            self._verdicts.check_faults(rule)
        elif rule.iteration % 8 == 0:
            self._verdicts.note_move(before, rule.point)

    def _after_restart(self, travel: Tensor) -> None:
        rule = self._rule
        if self._scaling and self._scaling.split:
            self._scaling.balance(rule, travel)
            rule.resume(rule.point, self._scaling.metric())
        run = self._run
        if run.evaluations > max(2 * run.halved_at, self._next_ray):
            far = self._verdicts.check_ray(rule.point, travel)
            if far:
                self._follow(far)
                self._next_ray = 2 * run.evaluations

    def _follow(self, far: Point) -> None:
        """Run the rule from far out on a ray, where it removes what is wrong with the direction."""
        run, stint, scale = self._run, self._run.evaluations // 2, self._verdicts.scale
        assert scale is not None
        scout, metric = Rule(run, far), run.space.tie(scale**2)
        scout.start_over(far, metric)
        level, last, deadline = math.inf, math.inf, run.evaluations + stint
        while run.evaluations < deadline:
            scout.advance()
            if scout.left is None:
                continue
            point, residual = scout.point, scout.search.residual
            self._verdicts.check_distance(point)
            if residual < level / 10:
                level, deadline = residual, run.evaluations + stint
            # A residual that has settled is itself the steepest ray.
            settled = 0.99 * last < residual < last
            if settled and (steeper := self._verdicts.check_ray(point, -metric * point.f)):
                scout.start_over(steeper, metric)
            last = residual

    def _check(self) -> float:
        run, rule, verdicts = self._run, self._rule, self._verdicts
        stuck = run.evaluations > 3 * max(run.halved_at, self._scaled_at)
        if self._scaling and verdicts.crooked and (stuck or rule.has_grown(_BLOWN)):
            # Whether the rule copes with a game that is not monotone depends on the units.
            self._scaling = None
            rule.start_over(run.visit(run.best, rule.steps), None)
        verdicts.check_growth(rule.point)
        verdicts.check_distance(rule.point)
        verdicts.check_floor(rule)
        verdicts.check_stall(rule)
        return 1.2 * run.evaluations + 10

    def _try_newton(self) -> float:
        run, rule = self._run, self._rule
        if self._newton is None:
            self.games = None if run.space.opaque else newton.small_games(run, rule.point)
            if self.games is None:
                return math.inf
            self._newton = newton.Newton(run, self._verdicts, self.games, rule.point.z)
        price, before = self._newton.price, run.evaluations
        if before < price:
            return price
        point = self._newton.attempt(rule.point)
        if point.z.equal(rule.point.z):
            return 2.5 * run.evaluations + price
        rule.resume(point, rule.metric)
        self._verdicts.check_floor(rule)
        return run.evaluations + max(2 * (run.evaluations - before), before / 2, price)

    def _try_krylov(self) -> float:
        run, rule = self._run, self._rule
        if self._newton and not self._newton.price or not krylov.has_room(len(rule.point.z)):
            return math.inf
        before = run.evaluations
        point = krylov.newton_krylov(run, rule)
        if rule.norm(point.f) < rule.norm(rule.point.f) / 2:
            rule.resume(point, rule.metric)
        return run.evaluations + max(2 * (run.evaluations - before), run.evaluations)

    def _rescale(self) -> float:
        """Measure the units. When the run has long been stuck, doubt them."""
        run, rule = self._run, self._rule
        if self._newton and not self._newton.price and run.evaluations < _SCALING_A_TINY_GAME:
            return _SCALING_A_TINY_GAME
        level, self._level = self._level, run.residual
        if self._scaled_at and not self._scaling:
            return math.inf
        if self._verdicts.crooked and (run.residual < level / 2 or rule.has_grown(_BLOWN)):
            return 2 * run.evaluations
        if run.residual < _BRISK * level:
            return 2 * run.evaluations
        if self._scaling and (
            run.residual < level / 2 or self._try_plain_rule() or self._scaling.fits(rule.point)
        ):
            return 3 * run.evaluations
        self._scaling = Scaling(run, rule, self._verdicts.origin)
        self._scaled_at = run.evaluations
        metric = self._scaling.metric()
        self._verdicts.adopt(metric.sqrt(), rule.point)
        rule.start_over(rule.point, metric)
        return max(_SECOND_LOOK, 3 * run.evaluations)

    def _try_plain_rule(self) -> bool:
        """Run the rule without a metric from the best point, for as long as it keeps halving."""
        run, rule, stint = self._run, self._rule, self._run.evaluations // 8
        plain, first = Rule(run, run.look(run.best, rule.steps)), run.evaluations
        while run.evaluations < max(first, run.halved_at) + stint:
            self._advance(plain)
        better = rule.norm(plain.point.f) < rule.norm(rule.point.f) / 2
        if better:
            rule.resume(plain.point, rule.metric)
        return better
