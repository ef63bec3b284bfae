"""Which move is tried when. The rule runs throughout, and takes over any point that is better."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import newton
from .krylov import newton_krylov
from .rule import Rule
from .run import Point, Run
from .scaling import Scaling
from .verdicts import Verdicts

_WARM_UP = 6  # evaluations in which the rule finds its step
_FIRST_ALLOWANCE, _FIRST_ALLOWANCE_ON_A_FACE = 120, 20
_SCALING_AFTER = 80
_BRISK = 1e-3  # a rule that gains this much while the run doubles is left as it is
_BLOWN = 1e2


class Driver:
    """Runs a game until `Finished` is raised. Each move returns the evaluation of its next turn."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._scaling: Scaling | None = None
        self._newton: newton.Newton | None = None
        self._games = run.space.batch
        self._steps: Tensor | float = 1.0

    def run(self, watch: Callable[[Rule], None] | None) -> None:
        """Show ``watch`` the rule before each of its trials."""
        self._begin(watch)
        run, rule, next_due = self._run, self._rule, 0.0
        due: dict[Callable[[], float], float] = {
            self._try_newton: _WARM_UP,
            self._try_krylov: _WARM_UP,
            self._check: _WARM_UP,
            self._rescale: _SCALING_AFTER,
        }
        while True:
            self._advance(rule)
            if rule.left is not None:
                self._after_restart(rule.point.z - rule.left)
            if run.evaluations >= next_due:
                for move in due:
                    if run.evaluations >= due[move]:
                        due[move] = move()
                next_due = min(due.values())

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
            self._scaling.balance(travel)
            rule.resume(rule.point, self._scaling.metric())
        if self._run.evaluations > 2 * self._run.halved_at:
            self._verdicts.check_ray(rule.point, travel)

    def _check(self) -> float:
        run, rule, verdicts = self._run, self._rule, self._verdicts
        if self._scaling and verdicts.crooked and rule.has_grown(_BLOWN):
            # Whether the rule copes with a game that is not monotone depends on the units.
            self._scaling = None
            rule.start_over(run.visit(run.best, rule.steps), None)
        verdicts.check_growth(rule.point)
        verdicts.check_distance(rule.point)
        verdicts.check_floor(rule)
        return 1.2 * run.evaluations + 10

    def _try_newton(self) -> float:
        run, rule = self._run, self._rule
        if run.space.opaque:
            return math.inf
        if self._games is None:
            self._games = newton.independent_games(run, rule.point)
        if not newton.fits(self._games):
            return math.inf
        price, before = newton.price(self._games), run.evaluations
        if before < price:
            return price
        self._newton = self._newton or newton.Newton(run, self._verdicts, self._games, rule.point.z)
        point = self._newton.attempt(rule.point)
        if not point.z.equal(rule.point.z):
            rule.resume(point, rule.metric)
            self._verdicts.check_floor(rule)
        return run.evaluations + max(2 * (run.evaluations - before), before / 2, price)

    def _try_krylov(self) -> float:
        run, rule = self._run, self._rule
        if self._newton and self._games is not None and not newton.price(self._games):
            return math.inf
        first = _FIRST_ALLOWANCE_ON_A_FACE if run.space.constrained else _FIRST_ALLOWANCE
        before = run.evaluations
        point = newton_krylov(run, rule, max(first, before // 8))
        if rule.norm(point.f) < rule.norm(rule.point.f) / 2:
            rule.resume(point, rule.metric)
        return run.evaluations + max(2 * (run.evaluations - before), run.evaluations)

    def _rescale(self) -> float:
        """Measure the units, and measure them again whenever the run has long been stuck."""
        run, rule = self._run, self._rule
        level, self._level = self._level, run.residual
        if run.residual < _BRISK * level or self._verdicts.crooked and self._verdicts.scale is not None and self._scaled_once:
            return 2 * run.evaluations
        if self._scaling:
            if run.residual < level / 2 or self._try_plain_rule():
                return 3 * run.evaluations
            if not self._scaling.is_stale(rule.point):
                return 3 * run.evaluations
        self._scaled_once = True
        self._scaling = Scaling(run, rule.point, None, rule.search.step)
        self._verdicts.adopt(self._scaling.scale)
        rule.start_over(rule.point, self._scaling.metric())
        return max(1000, 3 * run.evaluations)

    _scaled_once = False

    def _try_plain_rule(self) -> bool:
        """Run the rule without a metric from the best point, for as long as it keeps halving."""
        run, stint = self._run, self._run.evaluations // 8
        plain, first = Rule(run, run.visit(run.best, self._rule.steps)), run.evaluations
        while run.evaluations < max(first, run.halved_at) + stint:
            self._advance(plain)
        if self._rule.norm(plain.point.f) < self._rule.norm(self._rule.point.f) / 2:
            self._rule.resume(plain.point, self._rule.metric)
            return True
        return False
