"""What is measured in a trial, and the verdict on it. The solver shares this.

F is the residual: G, plus the normal of the constraints. A trial goes from the iterate z
through a half point to z⁺, with the step τ, the extra stride η (the 2ρ of FEG), and the pull
β = (τ + η)/(T + τ + η). The clock T is the sum of the strides since the last restart, or more.

Each trial measures three things, so G's scale does not matter. The local 1/R sets τ. The local ρ
sets η, which on a gradient-like game is a Barzilai–Borwein step, far longer than 1/R. The earned
clock T⁺ raises T. In a monotone game ‖F⁺‖ ≤ 2‖z̄ − z*‖/T⁺ if T⁺ > 0. In a strongly monotone one
it grows fast, so that the anchor lets go.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

_PROBE = 0.01  # the very first move, as a share of the size of the weights
_SAFETY = 0.9  # of the measured 1/R, which the next trial may find a little smaller
_GROWTH, _FIRST_GROWTH = 2.0, 100.0  # the most that a step may gain. The first is only a probe.
_LEAST_CUT, _MOST_CUT = (
    0.7,
    0.1,
)  # of a rejected step: enough to matter, and not undone by one spike
_FLAT = 1e-3  # a change of F below this share measures no ρ
_OVER_RELAXATION = 1.5  # of a positive ρ, short of the 2ρ at which a quadratic would oscillate
_SMALLEST, _LARGEST = 1e-30, 1e30  # a step and its inverse must fit in single precision


class Products(NamedTuple):
    """The inner products that judge a trial."""

    residual: float
    """‖F⁺‖²"""
    progress: float
    """⟨F⁺, z̄ − z⁺⟩"""
    correction: float
    """‖z⁺ − half‖²"""
    response: float
    """‖G(z⁺) − G(half)‖²"""
    alignment: float
    """⟨F⁺ − F, z⁺ − z⟩"""
    change: float
    """‖F⁺ − F‖²"""


class Search(NamedTuple):
    """The scalars of the next trial, and the verdict on the last."""

    step: float = 0.0
    extra: float = 0.0
    clock: float = 0.0
    growth: float = _FIRST_GROWTH
    accepted: bool = True
    residual: float = math.inf
    """‖F⁺‖, accepted or not."""
    reach: float = 0.0
    """⟨F, z̄ − z⟩/‖F‖ at the iterate. A monotone game has no solution nearer to z̄ than this."""

    @property
    def stride(self) -> float:
        return self.step + self.extra

    @property
    def beta(self) -> float:
        return self.stride / (self.clock + self.stride) if self.clock else 1.0


def products(
    *,
    residual: Tensor,
    change: Tensor,
    move: Tensor,
    to_anchor: Tensor,
    correction: Tensor,
    response: Tensor,
    metric: Tensor | None = None,
    dot: Callable[[Tensor, Tensor], Tensor] = torch.dot,
) -> list[Tensor]:
    """The `Products` of a trial, in which entry i took ``metric[i]`` times the step."""

    def square(gradient: Tensor) -> Tensor:
        return dot(gradient, gradient if metric is None else gradient * metric)

    return [
        square(residual),
        dot(residual, to_anchor),
        dot(correction, correction if metric is None else correction / metric),
        square(response),
        dot(change, move),
        square(change),
    ]


def begin(old: Search, residual: float, size: float) -> Search:
    """The first trial from weights of norm ``size``. A step that is known already is kept."""
    if old.step:
        return Search(old.step, growth=old.growth, residual=residual)
    return Search(_bounded(_PROBE * max(1.0, size) / (residual or 1.0)), residual=residual)


def judge(old: Search, p: Products) -> Search:
    """Accept or reject the trial, and choose the scalars of the next."""
    if not all(map(math.isfinite, p)):
        return _rejected(old, 0.0, math.nan)
    if p.residual == 0:
        return Search(old.step, growth=old.growth, residual=0.0)
    residual = math.sqrt(p.residual)
    # 1/R between the two points of the trial.
    limit = math.sqrt(p.correction / p.response) if p.response else math.inf
    # FEG's proof keeps T‖F‖² <= 2⟨F, z̄ − z⟩. This is the largest T for which that holds.
    earned = 2 * p.progress / p.residual
    cautious = old.step <= limit and old.extra <= 0
    if not (cautious or earned >= old.clock / 2):
        return _rejected(old, _SAFETY * limit, residual)

    step = _bounded(max(min(_SAFETY * limit, old.growth * old.step), _MOST_CUT**2 * old.step))
    if p.change <= _FLAT**2 * p.residual:  # F did not notice the move, so try a longer one
        extra = min(_GROWTH * old.stride, _LARGEST)
    else:
        rho = p.alignment / p.change
        extra = min(_OVER_RELAXATION * rho, _LARGEST) if rho > 0 else max(2 * rho, -_SAFETY * step)
    clock = max(old.clock, earned)
    return Search(step, extra, clock, _GROWTH, True, residual, p.progress / residual)


def _rejected(old: Search, suggestion: float, residual: float) -> Search:
    step = _bounded(max(min(suggestion, _LEAST_CUT * old.step), _MOST_CUT * old.step))
    extra = max(min(old.extra, 0.0), -_SAFETY * step)
    return old._replace(step=step, extra=extra, accepted=False, residual=residual)


def _bounded(step: float) -> float:
    return min(max(step, _SMALLEST), _LARGEST)
