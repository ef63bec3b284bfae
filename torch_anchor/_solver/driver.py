"""Which move is tried when. The rule runs throughout, and takes over any point that is better."""

import math
from collections.abc import Callable, Iterator

from torch import Tensor

from .games.space import Point
from .moves import krylov
from .moves.rule import Rule
from .moves.scaling import Scaling
from .newton import turns
from .run import Ending, Run
from .verdicts import Verdicts

_WARM_UP = 6  # evaluations in which the rule finds its step
_CHECK_GROWTH, _CHECK_GAP = 1.2, 10  # the next verdicts are due at this times the run, plus this
_NOTED = 8  # one move in so many is tested for monotonicity
_SCALING_AFTER, _SECOND_LOOK = 80, 1000  # evaluations: twice what the probes cost, and later
_SCALING_A_TINY_GAME = 250  # Newton has its own units, and the probes would cost the most
_BRISK = 1e-3  # a rule that gains this much while the run doubles is left as it is
_STUCK = 3  # the run's length, over that at its last progress
_BLOW_UP = 100  # of the residual
_MISFIT = 1e-3  # a step that shows the units to be wrong, since they should allow about one
_SCOUT_PROGRESS, _SETTLED = 0.1, 0.99  # shares of a scout's residual

_UNDEFINED_START = Ending(
    "not_finite", "G is NaN or infinite at the start", "Start where it is defined."
)


class Driver:
    """Runs one leg, until `Interrupted` is raised. A move yields the evaluation of its next turn.

    Attributes:
        games: The places in z of the independent games, if they are small enough for dense algebra.
    """

    def __init__(self, run: Run, watch: Callable[[Rule], None] | None) -> None:
        self._run, self._watch = run, watch
        self._scaling: Scaling | None = None
        self.games: Tensor | None = None
        self._next_ray = self._scaled_at = 0
        self._may_scale = True

    def run(self) -> None:
        """``watch`` sees the rule before each of its trials."""
        self._begin()
        run, rule, next_due = self._run, self._rule, 0.0
        moves = self._newton(), self._krylov(), self._checks(), self._rescalings()
        due = dict.fromkeys(moves, 0.0)
        while True:
            if rule.left is not None:
                self._after_restart(rule.point.z - rule.left)
            if run.evaluations >= next_due:
                for move in due:
                    while run.evaluations >= due[move]:
                        due[move] = next(move, math.inf)
                next_due = min(due.values())
            self._advance()

    @property
    def _is_tiny(self) -> bool:
        return self.games is not None and self.games.shape[1] <= turns.FEW

    @property
    def _is_not_monotone(self) -> bool:
        return bool((self._verdicts.not_monotone & self._run.open).any())

    def _begin(self) -> None:
        run, space = self._run, self._run.space
        start = run.begin_leg()
        run.end(~space.by_game(start.g).isfinite().all(1).cpu(), _UNDEFINED_START)
        self._rule, self._verdicts = Rule(run, start), Verdicts(run)
        if self._watch:
            self._watch(self._rule)
        if not space.opaque:
            run.offer(start)
        step = self._rule.search.step
        trial = self._rule.advance()
        run.calibrate(
            start._replace(f=(start.z - trial.z) / step) if space.opaque else start, trial
        )
        self._first_residual = run.residual

    def _advance(self) -> None:
        rule = self._rule
        if self._watch:
            self._watch(rule)
        before, trial = rule.point, rule.advance()
        if not math.isfinite(rule.search.residual):
            self._verdicts.check_fault(rule, trial)
        elif rule.iteration % _NOTED == 0:
            self._verdicts.note_move(before, rule.point)

    def _after_restart(self, travel: Tensor) -> None:
        run, rule = self._run, self._rule
        if self._scaling and self._scaling.split:
            self._scaling.balance(rule, travel)
        is_slow = run.evaluations > max(2 * run.halved_at, self._next_ray)
        if is_slow and (far := self._verdicts.check_ray(rule.point, travel)):
            self._scout(far)
            self._next_ray = 2 * run.evaluations

    def _scout(self, far: Point) -> None:
        """Run the rule from far out on a ray, where it removes what is wrong with the direction."""
        run, stint, scale = self._run, self._run.evaluations // 2, self._run.units.scale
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
            if residual < _SCOUT_PROGRESS * level:
                level, deadline = residual, run.evaluations + stint
            # A residual that has settled is itself the steepest ray.
            settled = _SETTLED * last < residual < last
            if settled and (steeper := self._verdicts.check_ray(point, -metric * point.f)):
                scout.start_over(steeper, metric)
            last = residual

    def _checks(self) -> Iterator[float]:
        run, rule, verdicts = self._run, self._rule, self._verdicts
        yield _WARM_UP
        while True:
            stuck = run.evaluations > _STUCK * max(run.halved_at, self._scaled_at)
            if self._scaling and self._is_not_monotone and (stuck or rule.has_grown(_BLOW_UP)):
                # Whether the rule copes with a game that is not monotone depends on the units.
                self._scaling, self._may_scale = None, False
                rule.start_over(run.visit(run.best.z, rule.steps), None)
            elif self._scaling and rule.search.step < _MISFIT:
                # The units were measured where G is flat, as on the foot of an exponential.
                self._scaling = run.units.scale = None
                rule.start_over(rule.point, None)
            verdicts.check_growth(rule.point)
            verdicts.check_distance(rule.point)
            verdicts.check_floor(rule)
            verdicts.check_stall(rule)
            yield _CHECK_GROWTH * run.evaluations + _CHECK_GAP

    def _newton(self) -> Iterator[float]:
        if not self._run.space.opaque:
            self.games = turns.small_games(self._run, self._rule.point)
            yield from turns.turns(self._run, self._rule, self._verdicts, self.games)

    def _krylov(self) -> Iterator[float]:
        run, rule = self._run, self._rule
        yield _WARM_UP
        while not self._is_tiny and krylov.has_room(len(rule.point.z)):
            before = run.evaluations
            point = krylov.newton_krylov(run, rule)
            if rule.norm(point.f) < rule.norm(rule.point.f) / 2:
                rule.resume(point, rule.metric)
            yield run.evaluations + max(2 * (run.evaluations - before), run.evaluations)

    def _rescalings(self) -> Iterator[float]:
        """Measure the units, and again if they have been dropped."""
        run, rule, residual = self._run, self._rule, self._first_residual
        yield _SCALING_A_TINY_GAME if self._is_tiny else _SCALING_AFTER
        while self._may_scale:
            level, residual = residual, run.residual
            has_halved = residual < level / 2
            is_coping = self._is_not_monotone and (has_halved or rule.has_grown(_BLOW_UP))
            if is_coping or residual < _BRISK * level:
                yield 2 * run.evaluations
            elif self._scaling:
                yield _STUCK * run.evaluations
            else:
                self._scaling, self._scaled_at = Scaling(run, rule), run.evaluations
                metric = self._scaling.metric()
                run.units.adopt(metric.sqrt(), rule.point, is_exact=False)
                rule.start_over(rule.point, metric)
                yield max(_SECOND_LOOK, _STUCK * run.evaluations)
