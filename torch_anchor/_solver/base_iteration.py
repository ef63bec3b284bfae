"""The base iteration, which runs throughout: FEG with its step search, on one vector.

Without a metric, and from the same F, it visits the points of ``FEG(params, restart="adaptive")``.
"""

import math

import torch
from torch import Tensor

from .._anchored.core import restarts
from .._anchored.step_search import verdict
from .._anchored.step_search.verdict import Products, Search
from .games.space import Point, length
from .run import Run

_SUFFICIENT, _NECESSARY = 0.2, 0.8  # shares of the residual at the last restart, as in PDLP
_LONGEST_SHARE, _SHORTEST = 0.2, 10  # between restarts: of the run, and in iterations
_SCALED_STEP = 0.5  # the first, in a metric that has made G's slope about one


class BaseIteration:
    """FEG from a point, in which entry i takes ``metric[i]`` times the step.

    Attributes:
        point: The last accepted point.
        left: The anchor before the present one, until the trial after a restart.
    """

    def __init__(self, run: Run, point: Point) -> None:
        self._run = run
        self.left: Tensor | None = None
        self.restarts = 0
        self.start_over(point, None)

    def start_over(self, point: Point, metric: Tensor | None) -> None:
        """Forget the step and the run so far."""
        self.iteration, self.search = 0, Search(0.0 if metric is None else _SCALED_STEP)
        self.resume(point, metric)
        self._at_outset = self._first_residual

    def has_grown(self, factor: float) -> bool:
        """Tell whether the residual has grown by this factor since `start_over`."""
        return self.norm(self.point.f) > factor * self._at_outset

    def resume(self, point: Point, metric: Tensor | None) -> None:
        """Restart from another point, or in a metric that has changed a little."""
        self.point, self.anchor, self.metric = point, point.z, metric
        self._age = 0
        self._first_residual = self._last_residual = self.norm(point.f)
        self.search = verdict.begin(self.search, self._first_residual, self.distance(point.z))

    @property
    def steps(self) -> Tensor | float:
        """The step size of each entry."""
        return self._scaled(self.search.step)

    def norm(self, gradient: Tensor) -> float:
        """Return the length of a value of G, in the metric."""
        return length(gradient if self.metric is None else gradient * self.metric.sqrt())

    def distance(self, move: Tensor) -> float:
        """Return the length of a move, in the metric."""
        return length(move if self.metric is None else move / self.metric.sqrt())

    def advance(self) -> Point:
        """Make one trial, and return it whether or not it is accepted."""
        run, search, (z, g, f) = self._run, self.search, self.point
        half, half_gradient, u = z, g, z
        if search.clock:
            u, share = z.lerp(self.anchor, search.beta), 1 - search.beta
            half = self._moved(u, g, share * search.stride)
            if run.space.constrained:
                half = run.space.prox(half, self._scaled(share * search.stride))
            half_gradient = run.evaluate(half)
            u = self._moved(u, f, share * search.extra)
        if math.isnan((half_gradient.sum() * 0).item()):  # the step would lead to no point at all
            trial = Point(half, half_gradient, half_gradient)
        else:
            trial = run.step(self._moved(u, half_gradient, search.step), self.steps)
        del u
        values = verdict.products(
            residual=trial.f,
            change=trial.f - f,
            move=trial.z - z,
            to_anchor=self.anchor - trial.z,
            correction=trial.z - half,
            response=trial.g - half_gradient,
            metric=self.metric,
        )
        self.search = search = verdict.judge(search, Products(*torch.stack(values).tolist()))
        self.iteration, self._age, self.left = self.iteration + 1, self._age + 1, None
        if search.accepted:
            self.point = trial
            run.offer(trial, search.residual if self.metric is None else None)
            if self._is_restart_due(search.residual):
                self.left, self.anchor, self.restarts = self.anchor, trial.z, self.restarts + 1
                self._age, self._first_residual = 0, search.residual
                self.search = search._replace(clock=0.0)
            self._last_residual = search.residual
        return trial

    def _is_restart_due(self, residual: float) -> bool:
        age, first = self._age, self._first_residual
        if self.metric is None:
            return restarts.is_due(age, self.iteration, first, residual)
        # Sooner, since only a restart can change the primal weight.
        turned = self._last_residual < residual <= _NECESSARY * first
        overdue = age >= _LONGEST_SHARE * self.iteration
        return residual <= _SUFFICIENT * first or age > _SHORTEST and (turned or overdue)

    def _scaled(self, step: float) -> Tensor | float:
        return step if self.metric is None else step * self.metric

    def _moved(self, z: Tensor, gradient: Tensor, step: float) -> Tensor:
        if self.metric is None:
            return z.add(gradient, alpha=-step)
        return z.addcmul(self.metric, gradient, value=-step)
