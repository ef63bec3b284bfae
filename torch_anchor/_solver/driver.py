"""Which move is tried when. The rule runs throughout, and takes over any point that is better."""

import math
from collections.abc import Callable

from torch import Tensor

from . import newton
from .krylov import newton_krylov
from .rule import Rule
from .run import Point, Run
from .scaling import Scaling
from .verdicts import Verdicts

_WARM_UP = 6  # evaluations in which the rule finds its step
_FIRST_ALLOWANCE, _FIRST_ALLOWANCE_ON_A_FACE = 120, 20
_SCALING_AFTER = 100


class Driver:
    """Runs a game until `Finished` is raised. Each move has an evaluation at which it is due."""

    def __init__(self, run: Run) -> None:
        self._run = run

    def for_gradients(self): 
        raise NotImplementedError

    def _begin(self) -> None:
        run = self._run
        z, space = run.best, run.space
        g = run.evaluate(z)
        if not g.isfinite().all():
            run.finish(
                "not_finite", "G is NaN or infinite at the start", "Start where it is defined."
            )
        start = Point(z, g, space.residual(z, g))
        if not space.opaque:
            run.offer(start)
        self.rule = Rule(run, start)
        step = self.rule.search.step
        trial = self.rule.advance()
        if space.opaque:
            start = Point(z, g, (z - trial.z) / step)
        run.calibrate(start, trial)
        self._verdicts = Verdicts(run, start)
        self._scaling: Scaling | None = None
        self._newton: newton.Newton | None = None
        self._games: Tensor | None = None
        self._checked = self.rule.point
        self._due: dict[Callable[[], float], float] = {
            self._try_newton: _WARM_UP,
            self._try_krylov: _WARM_UP,
            self._check: _WARM_UP,
            self._rescale: _SCALING_AFTER,
        }

    def run(self, watch: Callable[[Rule], None] | None) -> None:
        self._begin()
        run, rule, next_due = self._run, self.rule, 0.0
        while True:
            if watch:
                watch(rule)
            rule.advance()
            if not math.isfinite(rule.search.residual):
                self._verdicts.check_faults(rule)
            if rule.left is not None:
                self._after_restart(rule.point.z - rule.left)
            if run.evaluations >= next_due:
                for move, due in self._due.items():
                    if run.evaluations >= due:
                        self._due[move] = move()
                next_due = min(self._due.values())

    def _after_restart(self, travel: Tensor) -> None:
        if self._scaling and self._scaling.split:
            self._scaling.balance(travel)
            self.rule.resume(self.rule.point, self._scaling.metric())
        if self._run.evaluations > 2 * self._run.halved_at:
            self._verdicts.check_ray(self.rule.point, travel)

    def _check(self) -> float:
        point, verdicts = self.rule.point, self._verdicts
        verdicts.check_growth(point)
        verdicts.check_distance(point)
        verdicts.note_move(self._checked, point)
        verdicts.check_floor(self.rule)
        self._checked = point
        return 1.2 * self._run.evaluations + 10

    def _try_newton(self) -> float:
        run, rule = self._run, self.rule
        if run.space.opaque:
            return math.inf
        if self._games is None:
            self._games = newton.independent_games(run, rule.point)
        if not newton.fits(self._games):
            return math.inf
        if run.evaluations < newton.price(self._games):
            return newton.price(self._games)
        before = run.evaluations
        self._newton = self._newton or newton.Newton(run, self._verdicts, self._games, rule.point.z)
        point = self._newton.attempt(rule.point)
        if not point.z.equal(rule.point.z):
            rule.resume(point, rule.metric)
        return run.evaluations + max(2 * (run.evaluations - before), run.evaluations / 2, newton.price(self._games))

    def _try_krylov(self) -> float:
        run, rule = self._run, self.rule
        if self._games is not None and not newton.price(self._games):
            return math.inf
        first = _FIRST_ALLOWANCE_ON_A_FACE if run.space.constrained else _FIRST_ALLOWANCE
        before = run.evaluations
        point = newton_krylov(run, rule, max(first, before // 8))
        if rule.norm(point.f) < rule.norm(rule.point.f) / 2:
            rule.resume(point, rule.metric)
        return run.evaluations + max(2 * (run.evaluations - before), run.evaluations)

    def _rescale(self) -> float:
        run, rule = self._run, self.rule
        self._scaling = Scaling(run, rule.point, None, rule.search.step)
        self._verdicts.scale = self._scaling.scale
        self._scaling.balance(rule.point.z - self._verdicts._start.z, 0.0)
        rule.search = rule.search._replace(step=0.5)
        rule.iteration = 0
        rule.resume(rule.point, self._scaling.metric())
        return math.inf
