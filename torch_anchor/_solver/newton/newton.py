"""Newton's method: measure the whole Jacobian, and solve its model exactly.

A linear program or a matrix game is finished by one or two such steps. A curved game gets a line
search, Broyden's updates, and a new Jacobian for as long as the last one has paid for itself.

Newton's method would run to a player's maximum as readily as to a minimum. So no step is taken if
the Jacobian has an eigenvalue λ with Re(1/λ) < −1/(2R), where FEG would move away.
"""

import torch
from torch import Tensor

from ..games.space import Point, length
from ..run import Run
from ..termination import TerminationChecks
from . import jacobian
from .layout import Layout
from .model import Model

_CUTS, _CUT = 6, 0.3  # of the line search
_FARTHEST = 100  # the longest move in a curved game, in lengths of the point
_PROBE_SIZES = (1.0, 1e4, 1e8)  # in typical sizes, over which G may be affine
_NEAR = 0.01  # of such a probe: the point at which that is tested
_ROUNDING = 100  # epsilons, by which G may miss a straight line there
_SYMMETRIC = 0.01  # the asymmetry of a Jacobian that is taken for one loss's Hessian
_WORTHWHILE, _WORTHWHILE_IF_FREE = 0.1, 0.9  # shares of the merit that pay for another Jacobian
_MOST_JACOBIANS = 50  # in an attempt
_LAST_DIGITS = 4  # epsilons
_DESCENTS = 10  # the free Jacobians in an attempt for which a fall of the loss alone may pay
# Shares of the merit below which a model gets another step. A curved game's learns from each.
_PROGRESS, _PROGRESS_IF_CURVED = 0.7, 0.9


class Newton:
    """Each game of a batch keeps or refuses a step by itself.

    Args:
        is_free: Whether a Jacobian takes so few probes that it has no cost.
    """

    def __init__(self, run: Run, checks: TerminationChecks, layout: Layout, is_free: bool) -> None:
        self._run, self._checks, self._layout = run, checks, layout
        self._is_free = is_free
        self._scale = self._steps = torch.ones_like(run.best.z)
        self._measured = self._curved = False

    def attempt(self, point: Point) -> Point:
        """Measure Jacobians for as long as each pays for itself. Return the last point kept."""
        worthwhile = _WORTHWHILE_IF_FREE if self._is_free else _WORTHWHILE
        descents = _DESCENTS * self._is_free
        for _ in range(_MOST_JACOBIANS):
            point, shares = self._with_one_jacobian(point)
            # In a large batch, some game would always gain by its rounding.
            has_room = self._has_room(point, self._merit(point))
            if not (has_room & (shares < worthwhile)).any():
                if not (descents and (has_room & self._descended).any()):
                    break
                descents -= 1
        return point

    def _has_room(self, point: Point, merit: Tensor) -> Tensor:
        """Tell whether each game's merit is above what the last digits of z leave of it."""
        size = self._layout.gather(point.z / self._scale).norm(dim=1)
        return merit > _LAST_DIGITS * self._run.space.epsilon * size

    def _with_one_jacobian(self, point: Point) -> tuple[Point, Tensor]:
        """Return the point reached, and the share of each residual that a new Jacobian may cut."""
        run, layout, epsilon = self._run, self._layout, self._run.space.epsilon
        typical = run.space.typical(point.z, self._scale if self._measured else None)
        probe_size = 0.0 if self._curved else self._affine_probe_size(point, typical)
        self._measured, self._curved = True, not probe_size
        entries = jacobian.measure(run, layout, point, typical, probe_size or epsilon ** (1 / 3))
        usable = entries.isfinite().all(1)
        model = Model(
            layout, entries.nan_to_num_(0, 0, 0), layout.gather(point.z), layout.gather(point.g)
        )
        del entries
        self._scale = layout.scatter(model.scale, point.z)
        self._steps = layout.scatter(model.steps, point.z)
        if probe_size:
            run.scaling.adopt(
                self._scale, point, is_exact=True, has_row_scaling=model.has_row_scaling
            )
        going = usable if run.logarithms else usable & ~model.has_unstable_eigenvalue(epsilon**0.25)
        self._descended = torch.zeros_like(going)
        asymmetry = model.asymmetry()  # NaN where G is flat
        self._has_loss = (asymmetry < _SYMMETRIC) & self._curved
        run.least_asymmetry = run.least_asymmetry.fmin(asymmetry.max())
        room = _FARTHEST * (layout.gather(typical) / model.scale).norm(dim=1)
        first = merit = self._merit(point)
        while going.any():
            z, g = layout.gather(point.z), layout.gather(point.g)
            if self._curved:
                goal, _ = model.solution(z, g, epsilon**0.5)
            else:
                goal = model.exact_solution(z, g, epsilon, merit)
            going &= goal.isfinite().all(1)
            goal, share, before = goal.where(going[:, None], z), going.double(), merit
            if self._curved:
                share = share.fmin(room / ((goal - z) / model.scale).norm(dim=1))
            point, merit = self._search(model, point, merit, goal, share[:, None])
            if probe_size and self._curved:  # G is not affine after all: measure it again, closely
                return point, torch.zeros_like(first)
            going &= merit < (_PROGRESS_IF_CURVED if self._curved else _PROGRESS) * before
            if self._curved:
                going &= self._has_room(point, merit)
                model.learn(layout.gather(point.z) - z, layout.gather(point.g) - g)
            elif not going.any():  # only the damping has held a game without a solution back
                self._checks.check_ray(point, layout.scatter(goal - z, point.z))
        if not probe_size and (merit < _PROGRESS * first).any():  # the units hold some way out
            run.scaling.adopt(
                self._scale, point, is_exact=True, has_row_scaling=model.has_row_scaling
            )
        return point, (merit / first).nan_to_num(1) if self._curved else torch.ones_like(first)

    def _search(
        self, model: Model, point: Point, merit: Tensor, goal: Tensor, share: Tensor
    ) -> tuple[Point, Tensor]:
        """Move each game its share of the way to its goal, or less, if that lowers its merit."""
        run, layout = self._run, self._layout
        z, g = layout.gather(point.z), layout.gather(point.g)
        for _ in range(_CUTS if self._curved else 1):
            trial = run.look(layout.scatter(z.lerp(goal, share), point.z), self._steps)
            if not trial.g.isfinite().all():
                self._checks.note_fault()
            if not self._curved:
                move, change = layout.gather(trial.z) - z, layout.gather(trial.g) - g
                if not model.predicted(z, g, move, change, run.space.epsilon**0.5).all():
                    self._curved = True
                    break
            self._checks.check_distance(run.offer(trial))
            merits = self._merit(trial)
            # A convex loss has fallen all the way if it still falls at the end, whatever G's size.
            slope = layout.gather(trial.f * (trial.z - point.z)).sum(1)
            descended = self._has_loss & (slope < 0) & (share[:, 0] > 0)
            better = descended | (merits < merit) & (share[:, 0] > 0)
            self._descended |= descended
            point = trial.where(layout.scatter(better[:, None].expand_as(z), point.z) > 0, point)
            merit, share = merits.where(better, merit), share * _CUT * ~better[:, None]
            if not share.any():
                break
        if len(z) > 1 and not trial.z.equal(point.z):  # no evaluation has seen this mixture
            point = run.visit(point.z, self._steps)
        return point, merit

    def _merit(self, point: Point) -> Tensor:
        """Return the length of each game's proximal step. Unlike the residual it has no jumps."""
        space, steps = self._run.space, self._steps
        step = steps * point.g
        if space.constrained:
            step = point.z - space.prox(point.z - step, steps)
        return self._layout.gather(step / self._scale).norm(dim=1)

    def _affine_probe_size(self, point: Point, typical: Tensor) -> float:
        """Return the longest probe over which G is affine, or zero. Long probes lose no digits."""
        run, space, straight = self._run, self._run.space, 0.0
        direction = space.inward_move(point.z, typical)
        for probe_size in _PROBE_SIZES:
            far = space.retract(point.z + probe_size * direction)
            near = space.retract(point.z.lerp(far, _NEAR))
            at_far = run.evaluate(far)
            miss = run.evaluate(near) - point.g.lerp(at_far, _NEAR)
            size = length(point.g) + (_NEAR + 1 / probe_size) * length(at_far)
            if not length(miss) <= _ROUNDING * space.epsilon * size < torch.inf:
                break
            straight = probe_size
        return straight
