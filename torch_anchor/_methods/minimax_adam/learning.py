"""How a player learns its push and its growth, from a sample of its weights."""

from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._core.options import Group
from ..._engine.operations import step_size_of
from .player import PERIOD, Player, Sample

# The constants were chosen on the tasks that docs/results/gans.md does not mark as held out.
PATIENCE = 10  # steps as Adam, before any evidence counts
_ALIVE = 0.02  # of g²/s². Below it a player has won or is paused, and goes back to Adam's step.

_REACH = 1.0  # the step, over that of a random walk that comes as far from the anchor
_SLOW = 0.011  # of the anchor's size. A walk with shorter steps is taken for a fine-tuning.
_SLOW_IF_NEW = 0.005  # the same for an untrained model, whose lr may be as small if it is equalised
_NEW = 0.25  # of the biases and gains. If so many begin at zero, the model is untrained.
_LONGEST, _FADE = 0.04, 1000  # of the weights' size: the longest step, which fades after so many
_MOST_SWELLING = 4.0  # so that it also fades for a player that only ever grows
_MOST_ROOM = 2.0  # for the longest step of weights that have swollen, as those that began small do
_MARGIN = 1.5  # of lr, taken off the longest step, so that a tuned lr near it stays as it is
_RISE, _MOST_GROWTH = 0.03, 100.0  # the most that log(growth) gains in a step, and where it ends

# Both are of 1 − β. Momentum harms a game, but a recipe with a large β has shown a need for it.
_PUSH_GAIN, _PUSH_BIAS = 0.1, 0.5
_RETREAT = 0.05  # of the push, in a step with a dead gradient
MOST_PUSH = 1.0  # at 2, a generator that looks ahead alone spoils its average
_STRETCH = 0.7  # of β·push, which is about what a look-ahead adds where g is all noise
_AGREEMENT_RATE = 0.02  # in a step
_ROUNDED_PEAK = 1.0001  # a scheduler may reach its peak by products, which round


class Learned(NamedTuple):
    """A player's memory. A checkpoint stores it in this order."""

    push: Any = 0.0
    growth: Any = 1.0
    age: Any = 0.0  # the steps at which its gradient was alive
    agreement: Any = 0.0  # a running mean of the evidence's
    peak_lr: Any = 0.0
    deficit: Any = 0.0  # see `update.descend`


class Evidence(NamedTuple):
    """Means over a player's weights."""

    power: Tensor  # of g²/s²
    agreement: Tensor  # of g with the gradients before it, from −1 to 1
    distance: Tensor  # from the anchor
    zeros: Tensor  # the share of the biases and gains whose anchor is zero
    first_size: Tensor  # of the anchor
    size: Tensor  # both as geometric means, so that a few large layers do not decide


def stretch(beta: float, push: Tensor, agreement: Tensor) -> Tensor:
    """Without it, a player that looks ahead alone would outrun the other at a tuned lr."""
    return 1 + _STRETCH * beta * push.clamp(min=0) * (1 - agreement)


def learn(player: Player, beta: float, old: Learned, evidence: Evidence) -> Learned:
    """Follow the evidence for a period.

    The push rises while the gradient keeps its direction, as it does when the players circle, and
    falls toward momentum while noise or overshooting turns it back.

    A random walk comes √age steps far. So the distance from the anchor over √age is a step that
    the run has shown it can use, as in DoG (Ivgi et al., 2023). It shortens as progress ends.
    """
    alive = (evidence.power / _ALIVE).clamp(max=1)
    age = old.age + PERIOD * alive
    vote = _PUSH_GAIN * (1 - beta) * (evidence.agreement + _PUSH_BIAS * (1 - beta))
    push = (old.push + PERIOD * (alive * vote - (1 - alive) * _RETREAT)).clamp(max=MOST_PUSH)
    agreement = old.agreement.lerp(evidence.agreement, PERIOD * _AGREEMENT_RATE)

    walk = evidence.distance / age.sqrt()
    slowest = _SLOW_IF_NEW * evidence.first_size, _SLOW * evidence.first_size
    slow = torch.where(evidence.zeros >= _NEW, *slowest)
    step = _REACH * walk * (walk / slow).square().clamp(max=1)
    swelling = (evidence.size / evidence.first_size).clamp(1, _MOST_SWELLING)
    room = (swelling / (1 + age / _FADE).sqrt()).clamp(max=_MOST_ROOM)
    longest = _LONGEST * room * evidence.first_size

    lr, peak = player.mean(step_size_of), old.peak_lr
    for name in {"first_lr", "initial_lr", "max_lr"} & player.groups[0].keys():
        peak = peak.maximum(player.mean(partial(_option, name)))
    # Rising while lr is away from its peak would undo a warm-up or a decay.
    pace = torch.where(lr < _ROUNDED_PEAK * peak, (lr / peak) ** 4, 0)
    ceiling = old.growth * torch.exp(PERIOD * _RISE * (alive * pace - (1 - alive)))
    peak = peak.maximum(lr)
    step = step.minimum(longest).minimum((longest - _MARGIN * peak).maximum(peak))
    growth = (step / peak * stretch(beta, push, agreement)).nan_to_num().minimum(ceiling)
    return Learned(push, growth.clamp(1, _MOST_GROWTH), age, agreement, peak, old.deficit)


def weigh(
    player: Player, weights: Tensor, anchor: Tensor, gradient: Tensor, last: Sample, steps: Tensor
) -> Evidence:
    beta2, eps = float(player.groups[0]["betas"][1]), float(player.groups[0]["eps"])
    square = player.buffer("exp_avg_sq").lerp(gradient.square(), 1 - beta2) / (1 - beta2**steps)
    both = torch.stack([gradient, last.trend]) / (square.sqrt() + eps)
    scaled, trend = both.nan_to_num(0, 0, 0)
    # An entry whose last step was undone, by a bound or a mask, has no say.
    scaled = scaled.masked_fill((weights == last.before) & (last.after != last.before), 0)
    # One that starts at zero has no size to measure a step against.
    has_size = ((anchor != 0) & (weights != 0)).to(anchor)
    logs = torch.xlogy(has_size, torch.stack([anchor, weights]).abs())
    votes, distances = scaled * trend, (weights - anchor).abs() * has_size
    terms = torch.ones_like(votes), scaled.square(), votes, votes.abs(), distances, has_size, *logs
    of_weights, of_vectors = player.shares()
    vector_terms = torch.stack([of_vectors, of_vectors * (anchor == 0)])
    sums = player.total(torch.cat([vector_terms, torch.stack(terms) * of_weights]).sum(1))
    vectors, zeros, count, power, net, mass, distance, sized = sums[:-2]
    means = (power / count).nan_to_num(), (net / mass).nan_to_num(), distance / count
    return Evidence(*means, zeros / vectors, *(sums[-2:] / sized).exp())


def adams_push(group: Group) -> float:
    return -1.0 if group["betas"][0] else 0.0


def _option(name: str, group: Group) -> Any:
    return group.get(name, 0.0)
