"""Schedules the accelerators. The base iteration takes over any better point that they find."""

import math
from collections.abc import Callable, Iterator

from torch import Tensor

from .accelerators import krylov
from .accelerators.probed_scaling import ProbedScaling
from .base_iteration import BaseIteration
from .games.space import Point
from .newton import attempts
from .run import Run, Termination
from .termination import TerminationChecks

_WARM_UP = 6  # evaluations in which the base iteration finds its step
_CHECK_GROWTH, _CHECK_GAP = 1.2, 10  # the next checks are due at this times the run, plus this
_NOTED = 8  # one move in so many is tested for monotonicity
_SCALING_AFTER, _SECOND_LOOK = 80, 1000  # evaluations: twice what the probes cost, and later
_SCALING_A_TINY_GAME = 250  # Newton has its own units, and the probes would cost the most
_FAST_PROGRESS = (
    1e-3  # a base iteration that gains this much while the run doubles is left as it is
)
_STUCK = 3  # the run's length, over that at its last progress
_BLOW_UP = 100  # of the residual
_TOO_SHORT_STEP = 1e-3  # a step that shows the units to be wrong, since they should allow about one
_RAY_PROGRESS, _SETTLED = 0.1, 0.99  # shares of the residual of a search along a ray

_UNDEFINED_START = Termination(
    "not_finite", "G is NaN or infinite at the start", "Start where it is defined."
)


class Driver:
    """Runs one stage, until `Interrupted` is raised.

    Each accelerator is a generator, which yields the evaluation at which its next attempt is due.

    Attributes:
        games: The places in z of the independent games, if they are small enough for dense algebra.
    """

    def __init__(self, run: Run, callback: Callable[[BaseIteration], None] | None) -> None:
        self._run, self._callback = run, callback
        self._probed: ProbedScaling | None = None
        self.games: Tensor | None = None
        self._next_ray = self._scaled_at = 0
        self._may_scale = True

    def run(self) -> None:
        """Iterate, and show the base iteration to the callback before each of its trials."""
        self._begin()
        run, base, next_due = self._run, self._base, 0.0
        accelerators = self._newton(), self._krylov(), self._periodic_checks(), self._rescalings()
        due = dict.fromkeys(accelerators, 0.0)
        while True:
            if base.left is not None:
                self._after_restart(base.point.z - base.left)
            if run.evaluations >= next_due:
                for accelerator in due:
                    while run.evaluations >= due[accelerator]:
                        due[accelerator] = next(accelerator, math.inf)
                next_due = min(due.values())
            self._advance()

    @property
    def _is_tiny(self) -> bool:
        return self.games is not None and self.games.shape[1] <= attempts.FEW

    @property
    def _is_not_monotone(self) -> bool:
        return bool((self._checks.not_monotone & self._run.open).any())

    def _begin(self) -> None:
        run, space = self._run, self._run.space
        start = run.begin_stage()
        run.end(~space.by_game(start.g).isfinite().all(1).cpu(), _UNDEFINED_START)
        self._base, self._checks = BaseIteration(run, start), TerminationChecks(run)
        if self._callback:
            self._callback(self._base)
        if not space.has_user_prox:
            run.offer(start)
        step = self._base.search.step
        trial = self._base.advance()
        run.calibrate(
            start._replace(f=(start.z - trial.z) / step) if space.has_user_prox else start, trial
        )
        self._first_residual = run.residual

    def _advance(self) -> None:
        base = self._base
        if self._callback:
            self._callback(base)
        before, trial = base.point, base.advance()
        if not math.isfinite(base.search.residual):
            self._checks.check_fault(base, trial)
        elif base.iteration % _NOTED == 0:
            self._checks.note_move(before, base.point)

    def _after_restart(self, travel: Tensor) -> None:
        run, base = self._run, self._base
        if self._probed and self._probed.split:
            self._probed.update_primal_weight(base, travel)
        is_slow = run.evaluations > max(2 * run.halved_at, self._next_ray)
        if is_slow and (far := self._checks.check_ray(base.point, travel)):
            self._search_along_ray(far)
            self._next_ray = 2 * run.evaluations

    def _search_along_ray(self, far: Point) -> None:
        """Search for an infeasibility ray: iterate far out on a guess, which corrects it."""
        run, allowance, scale = self._run, self._run.evaluations // 2, self._run.scaling.scale
        assert scale is not None
        ray_search, metric = BaseIteration(run, far), run.space.tie(scale**2)
        ray_search.start_over(far, metric)
        level, last, deadline = math.inf, math.inf, run.evaluations + allowance
        while run.evaluations < deadline:
            ray_search.advance()
            if ray_search.left is None:
                continue
            point, residual = ray_search.point, ray_search.search.residual
            self._checks.check_distance(point)
            if residual < _RAY_PROGRESS * level:
                level, deadline = residual, run.evaluations + allowance
            # A residual that has settled is itself the steepest ray.
            settled = _SETTLED * last < residual < last
            if settled and (steeper := self._checks.check_ray(point, -metric * point.f)):
                ray_search.start_over(steeper, metric)
            last = residual

    def _periodic_checks(self) -> Iterator[float]:
        run, base, checks = self._run, self._base, self._checks
        yield _WARM_UP
        while True:
            stuck = run.evaluations > _STUCK * max(run.halved_at, self._scaled_at)
            if self._probed and self._is_not_monotone and (stuck or base.has_grown(_BLOW_UP)):
                # In a game that is not monotone, convergence depends on the scaling.
                self._probed, self._may_scale = None, False
                base.start_over(run.visit(run.best.z, base.steps), None)
            elif self._probed and base.search.step < _TOO_SHORT_STEP:
                # The units were measured where G is flat, as on the foot of an exponential.
                self._probed = run.scaling.scale = None
                base.start_over(base.point, None)
            checks.check_growth(base.point)
            checks.check_distance(base.point)
            checks.check_floor(base)
            checks.check_stall(base)
            yield _CHECK_GROWTH * run.evaluations + _CHECK_GAP

    def _newton(self) -> Iterator[float]:
        if not self._run.space.has_user_prox:
            self.games = attempts.small_games(self._run, self._base.point)
            yield from attempts.schedule(self._run, self._base, self._checks, self.games)

    def _krylov(self) -> Iterator[float]:
        run, base = self._run, self._base
        yield _WARM_UP
        while not self._is_tiny and krylov.has_room(len(base.point.z)):
            before = run.evaluations
            point = krylov.newton_krylov(run, base)
            if base.norm(point.f) < base.norm(base.point.f) / 2:
                base.resume(point, base.metric)
            yield run.evaluations + max(2 * (run.evaluations - before), run.evaluations)

    def _rescalings(self) -> Iterator[float]:
        """Measure the units, and again if they have been dropped."""
        run, base, residual = self._run, self._base, self._first_residual
        yield _SCALING_A_TINY_GAME if self._is_tiny else _SCALING_AFTER
        while self._may_scale:
            level, residual = residual, run.residual
            has_halved = residual < level / 2
            is_coping = self._is_not_monotone and (has_halved or base.has_grown(_BLOW_UP))
            if is_coping or residual < _FAST_PROGRESS * level:
                yield 2 * run.evaluations
            elif self._probed:
                yield _STUCK * run.evaluations
            else:
                self._probed, self._scaled_at = ProbedScaling(run, base), run.evaluations
                metric = self._probed.metric()
                run.scaling.adopt(metric.sqrt(), base.point, is_exact=False)
                base.start_over(base.point, metric)
                yield max(_SECOND_LOOK, _STUCK * run.evaluations)
