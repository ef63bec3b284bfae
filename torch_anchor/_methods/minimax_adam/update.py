"""The update, for the gradient g, its mean m at the rate 1 − β, and s, Adam's denominator:

    w ← w − growth·lr·[g + push·(g − m)] / (stretch·s)

At push = −1 and growth = 1 this is Adam. The stretch undoes what a look-ahead adds to the length of
a noisy step.
"""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..._core import direction
from ..._core.options import Group
from ..._engine.vectors import Vectors
from .learning import MOST_PUSH
from .player import Player


def descend(
    player: Player, beta: float, push: Tensor, length: Tensor, deficit: Tensor, steps: Tensor
) -> Tensor:
    """The recurrence, as Adam's fused kernel and one more sweep. Returns the new deficit.

    The kernel steps along β·m + (1 − β)·g and leaves that in m. Taking ``spare`` times g out again
    scales what m holds, until the next step has g and m in the push's proportion. A steady gradient
    then fills m short by the share ``deficit``, for which a longer step makes up.
    """
    spare = (1 - beta) * _steady_deficit(beta, push)
    shortfall = deficit * (1 - (1 - beta) / (1 - beta**steps))
    scale, taken = player.coefficient(length / (1 - shortfall)), player.coefficient(-spare)

    def update(group: Group, v: Vectors) -> None:
        gradient = direction.gradient(v, group)
        settings = {**group, "betas": (beta, group["betas"][1])}
        v.weights.adam_(gradient, 1 - direction.shrinkage(group), settings, scale)
        v.exp_avg.add_(gradient, taken)

    for group in player.groups:
        moving = _moving(group)
        player.run(group, moving, partial(update, group))
        torch.autograd.graph.increment_version(moving)  # which the fused kernel leaves out
    return beta * deficit + spare


def _steady_deficit(beta: float, push: Any) -> Any:
    return (1 + push) / (1 + beta * push)


def refill(player: Player, beta: float, deficit: Tensor) -> Tensor:
    """After a rise of β, scale m down to the longest look-ahead. More would reverse the step."""
    allowed = deficit.clamp(max=_steady_deficit(beta, MOST_PUSH))
    factor = player.coefficient(torch.where(allowed < deficit, (1 - allowed) / (1 - deficit), 1))
    for group in player.groups:
        player.run(group, player.held(group), lambda v: v.exp_avg.mul_(factor))
    return allowed


def project(player: Player, group: Group) -> None:
    """Apply the group's constraint."""
    player.run(group, _moving(group), lambda v: v.weights.project_(group["constraint"], 0.0))


def _moving(group: Group) -> list[Tensor]:
    return [param for param in group["params"] if param.grad is not None]
