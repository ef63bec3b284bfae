"""An interior-point method for a batch of games between bounds (Mehrotra's steps).

It finds v between its bounds with H(v) = a − b, where a and b are not negative and vanish unless v
is at its lower or its upper bound. Every tensor has one row for each game.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .pattern import Matrices

_MOST_STEPS = 120  # about twice what a large degenerate program takes
_PROGRESS, _PATIENCE, _PATIENCE_IF_CLOSE = 0.9, 12, 2  # of the error, and steps that miss it
_TO_BOUNDARY = 0.995  # the share of the way that a step may go
_STALLED, _CLOSE, _ACCURACY = 1e-6, 1e-9, 1e-15  # errors, in sizes
_ROUNDING = 1e-13  # of v, which no start could better
_RETRIES, _ENLARGEMENT = 3, 1e4  # of a start that has stalled

System = Callable[[Tensor], tuple[Tensor, Matrices]]
"""From v to H(v) and its Jacobian."""


class Answer(NamedTuple):
    v: Tensor
    at_low: Tensor
    at_high: Tensor
    error: Tensor


def solve_between(model: System, low: Tensor, high: Tensor, size: Tensor, is_warm: bool) -> Answer:
    """Solve from a guess at the size of v, and from a larger one if the method stalls."""
    answer, spread = _from_one_start(model, low, high, size, size, is_warm), size
    for _ in range(0 if is_warm else _RETRIES):
        enough = _STALLED * size + _ROUNDING * answer.v.abs().amax(-1, keepdim=True)
        failed = ~(answer.error <= enough)
        if not failed.any():
            break
        spread = torch.where(failed, spread * _ENLARGEMENT, spread)
        second = _from_one_start(model, low, high, size, spread, is_warm)
        better = second.error < answer.error
        answer = Answer(*(a.where(better, b) for a, b in zip(second, answer, strict=True)))
    return answer


def _from_one_start(
    model: System, low: Tensor, high: Tensor, size: Tensor, spread: Tensor, is_warm: bool
) -> Answer:
    """Begin with slacks and dual variables of ``spread``."""
    bounds = torch.stack([low, -high])
    held, sign = bounds.isfinite(), low.new_tensor([1.0, -1.0])[:, None, None]
    margin = torch.minimum(spread, (high - low) / 2)
    v = torch.zeros_like(low).clamp(low + margin, high - margin)
    if not held.any():
        value, jacobian = model(v)
        return Answer(v - jacobian.solver(0 * value)(value), held[0], held[1], 0 * size)

    mask, count = held.to(low.dtype), held.sum((0, 2)).clamp(min=1)[:, None]
    slack = torch.where(held, (sign * v - bounds).maximum(margin), 1)
    dual = mask * spread * (spread / slack).clamp(max=1)
    if is_warm:  # what presses on a bound will go on doing so
        dual = dual.maximum(sign * model(v)[0] * (slack <= 2 * spread) * mask)
    best, active = v, torch.zeros_like(held)
    least, idle = torch.full_like(size, torch.inf), torch.zeros_like(size)
    for _ in range(_MOST_STEPS):
        value, jacobian = model(v)
        imbalance = (value - (sign * dual).sum(0)).abs()
        error = imbalance.maximum(slack.minimum(dual).amax(0)).amax(-1, keepdim=True)
        gap = (slack * dual).sum((0, 2))[:, None] / count
        better = error < least
        best, active = v.where(better, best), (slack < dual).where(better, active)
        idle = (idle + 1) * ~(error < _PROGRESS * least)
        least = error.where(better, least)
        patience = torch.where(least < _CLOSE * size, _PATIENCE_IF_CLOSE, _PATIENCE)
        hopeless = ~error.isfinite() | (idle > patience)
        if (hopeless | (least <= _ACCURACY * size)).all():
            break

        ratio = dual / slack
        # Without a pull to the last point, the barrier would push v far out along any ray.
        solve = jacobian.solver(ratio.sum(0) + gap / spread**2)
        wanted = torch.zeros_like(slack)  # for each pair, slack × dual after the step
        for predicting in (True, False):
            pull = wanted / slack
            move = solve((sign * pull).sum(0) - value)
            slack_move = sign * mask * move
            dual_move = pull - dual - ratio * slack_move
            shrink = torch.maximum(-slack_move / slack, (-dual_move / dual).nan_to_num(0, 0, 0))
            share = (_TO_BOUNDARY / shrink.amax((0, 2)).clamp(min=_TO_BOUNDARY))[:, None]
            ahead = slack + share * slack_move, dual + share * dual_move
            if predicting:
                reached = (ahead[0] * ahead[1]).sum((0, 2))[:, None] / count
                centre = gap * (reached / gap).clamp(max=1) ** 3
                wanted = mask * centre - share * slack_move * dual_move
        v, (slack, dual) = v + share * move, ahead
        del solve  # before the next factors take their room
    return Answer(best, active[0], active[1], least)
