"""Watches each step of a run for a sign that the theorems' hypotheses do not hold."""

from typing import Any

import torch
from torch import Tensor

from .._base import shards
from ..problems import Oracle, Problem

_ROUNDING = 1000  # epsilons of the terms of G, by which two ways to compute it may differ
_OWN_TO_A_GROUP = ("maximize", "constraint", "lr")  # Each has a check of its own.


class Hypotheses:
    """Keeps the first violation that it sees, until the run starts again."""

    def __init__(self, opt: Any, problem: Problem, ascending: set[Tensor]) -> None:
        self._opt, self._problem, self._ascending = opt, problem, ascending
        self._seen: str | None = None
        self._options = self._options_now()
        self._left: Tensor | None = None  # the weights as the last step has left them
        self._last: tuple[Tensor, Tensor] | None = None  # the last point, with its G

    def violation(self) -> str | None:
        """Return what is wrong with the run so far, or with its next step."""
        return self._seen or self._of_the_options() or self._of_the_solution()

    def before_step(self) -> None:
        """Check the options and the weights, and G's constants between the last two points."""
        if self._opt.iteration == self._opt.phase == 0:
            self._seen = self._left = self._last = None
            self._options = self._options_now()
        self._seen = self._seen or self._of_the_options()
        if self._seen:
            return
        z = self._problem.point()
        if self._left is not None and not z.equal(self._left):
            self._seen = "The weights have been changed between two steps."
        elif not isinstance(self._problem, Oracle):
            last, self._last = self._last, (z, self._problem.operator(z).detach())
            self._seen = last and self._of_the_constants(last, self._last)

    def after_step(self) -> None:
        """Check that the step has been given G."""
        self._left = self._problem.point()
        if self._seen or self._last is None:
            return
        groups = {param: group for group in self._opt.param_groups for param in group["params"]}
        weights, (z, g) = self._problem._weights(), self._last
        given = [
            0 * weight if weight.grad is None else shards.field(weight, groups[weight])
            for weight in weights
        ]
        if not (torch.cat([each.flatten() for each in given]) - g).norm() <= self._error(z, g):
            self._seen = (
                "A step's gradient was not the game's G. Look for clipping, noise, a scaled loss "
                "or a missing zero_grad()."
            )

    def _options_now(self) -> list[dict[str, Any]]:
        names = [name for name in self._opt.defaults if name not in _OWN_TO_A_GROUP]
        return [{name: g[name] for name in (*names, "nominal_lr")} for g in self._opt.param_groups]

    def _of_the_options(self) -> str | None:
        groups, now = self._opt.param_groups, self._options_now()
        if any(options != now[0] for options in now) or len({g["age"] for g in groups}) > 1:
            return "The groups have different settings."
        if any(float(group["lr"]) != group["nominal_lr"] for group in groups):
            return "The learning rate has changed during the run."
        edited = [name for name, value in now[0].items() if value != self._options[0][name]]
        if edited and (self._opt.iteration or self._opt.phase):
            return f"The option {edited[0]} has changed during the run."
        if not all(weight.requires_grad for weight in self._problem._weights()):
            return "Some of the game's weights are frozen."
        maximised = {param for group in groups if group["maximize"] for param in group["params"]}
        if maximised.intersection(self._problem._weights()) != self._ascending:
            return "A group's maximize turns the sign of G. Use the game's param_groups()."
        return None

    def _of_the_constants(self, *points: tuple[Tensor, Tensor]) -> str | None:
        (z0, g0), (z1, g1) = points
        move, change, problem = z1 - z0, g1 - g0, self._problem
        error, length = self._error(z0, g0) + self._error(z1, g1), float(change.norm())
        if problem.lipschitz is not None and length > problem.lipschitz * move.norm() + error:
            slope = length / float(move.norm() + torch.finfo(move.dtype).tiny)
            return f"G has a slope of {slope:.4g} on this run, above R = {problem.lipschitz:.4g}."
        if problem.rho is not None:
            slack = error * (move.norm() + abs(problem.rho) * (2 * length + error))
            if change @ move + slack < problem.rho * length**2:
                return f"Two points of this run contradict ρ = {problem.rho:.4g}."
        return None

    def _of_the_solution(self) -> str | None:
        problem = self._problem
        if problem.solution is None:
            return None
        z, g = problem.solution, problem.operator(problem.solution).detach()
        residual = residual_squared(problem, z, g, problem.constraints) ** 0.5
        # A solution is often written with fewer digits than its dtype has.
        allowed = (self._error(z, g) * self._terms(z, g)) ** 0.5
        return None if residual <= allowed else f"G is {residual:.3g} at the stated solution."

    def _terms(self, z: Tensor, g: Tensor) -> float:
        problem = self._problem
        size = z.norm() + (0 if problem.solution is None else problem.solution.norm()) + 1
        return float(g.norm() + (problem.lipschitz or self._options[0]["lipschitz"] or 1) * size)

    def _error(self, z: Tensor, g: Tensor) -> float:
        return _ROUNDING * torch.finfo(z.dtype).eps * self._terms(z, g)


def residual_squared(problem: Problem, z: Tensor, g: Tensor, constraints: Any) -> float:
    """Return ‖G‖², or under constraints R²‖z − P(z − G/R)‖²."""
    step = 1 / (problem.lipschitz or 1.0)
    parts = zip(problem.split(z), problem.split(g), constraints, strict=True)
    return sum(
        float((g if project is None else (p - project(p - step * g, step)) / step).square().sum())
        for p, g, project in parts
    )
