"""How a player of ``AnchoredAdam(adapt=True)`` learns its push and its growth.

Each weight votes with its gradient times its offset from an anchor. Where that product is
negative, going on in the same direction would lower the player's loss. The offset from the fast
anchor is the look-ahead's direction, so its votes set the push. The offset from a slow anchor is
the way that the weights have really come, edits included, so its votes set the growth.

A player that has lost, or whose weights are clipped, votes for longer steps for ever. So the growth
also stops where a step would be a large share of the weights themselves, and goes back to 1
while all of them rest at a bound.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._core import sequences
from ..._core.options import Group
from ..._core.progress import Progress, View
from ..._core.zero import Zero
from ..._engine import shards
from ..._engine.jobs import Job
from ..._engine.operations import beside, is_number, step_size_of
from ..._engine.vectors import Vector, Vectors, observe
from .average import FORGETTING

GROWTH = (0.1, 100.0)  # the default bounds
_PUSH_GAIN, _GROWTH_GAIN = 0.125, 0.0625  # the change of a logarithm on a unanimous vote
_FIRST_BOOST, _BOOSTED_VOTES = 5, 25  # of the growth's gain, since the first votes have far to go
_SLOW_RATE = 0.012  # of the slow anchor, in a vote. It comes to span 330 steps.
_LARGEST_OFFSET = 0.0135  # of the weights' size, which is a step of about 4.5%
_USUAL_LR, _NETWORK = 2e-4, 1000  # see `_least_limit`
_VOTING_SHARE = 1 / 4  # of the steps, since a vote takes several passes over the weights
_FULL_RATE = 0.9  # from this share of its peak on, lr is taken as neither warming up nor decayed
_ROUNDED_PEAK = 1.000001  # a scheduler may reach its peak by products, which round
_GOLDEN = (math.sqrt(5) - 1) / 2  # see `_is_due`


class Memory(View):
    """What a group has learned: tensors while it trains, and numbers in a checkpoint."""

    learned_push: Any
    learned_growth: Any
    growth_ceiling: Any
    """The growth when lr was last at its peak."""
    lr_peak: Any
    votes: int


def is_on(group: Group) -> bool:
    """Whether the group adapts."""
    return bool(group.get("adapt")) and group["anchor"] == "average"


def at_first(group: Group) -> Group:
    """What a group knows before its first vote."""
    low, high = group.get("growth") or GROWTH
    growth, lr = float(min(max(1, low), high)), abs(step_size_of(group))
    learned = {"learned_push": 0.0, "learned_growth": growth, "growth_ceiling": growth}
    return {**learned, "lr_peak": group.get("lr_peak", lr), "votes": 0}


def prepare(group: Group, like: Tensor) -> None:
    """Put the learned values beside the parameter ``like``, where they stay."""
    if "votes" not in group:
        group.update(at_first(group))
    for name in ("learned_push", "learned_growth"):
        group[name] = beside(like, group[name])


def push_and_growth(group: Group) -> tuple[Tensor, Tensor]:
    """The learned values as tensors, also where they have just been loaded as numbers."""
    known = Memory(group if "votes" in group else at_first(group))
    if type(known.learned_push) is not float:
        return known.learned_push, known.learned_growth
    like = group["params"][0] if group["params"] else torch.empty(0)
    return beside(like, known.learned_push), beside(like, known.learned_growth)


def vote(v: Vectors, group: Group, gradient: Vector) -> None:
    """On some steps, count the votes and move the slow anchor."""
    if not _is_due(group):
        return
    if (votes := Memory(group).votes) == 0:
        v.slow_anchor.copy_(v.weights)
        return
    lr = step_size_of(group)  # a negative one ascends
    direction = lr.sign() if isinstance(lr, Tensor) else (lr > 0) - (lr < 0)
    count = functools.partial(_count, gradient.sign * direction)
    observe(count, gradient, v.weights, v.slow_anchor, v.anchor)
    v.slow_anchor.lerp_(v.weights, max(_SLOW_RATE, sequences.averaging(votes, FORGETTING)))


def learn(
    groups: Sequence[Group],
    jobs: Sequence[Sequence[Job]],
    zero: Zero | None,
    sizes: dict[Any, Tensor],
) -> None:
    """Pool the votes of each player's groups over all processes, and follow them.

    ``sizes`` holds each player's Σ|w| from one vote to the next.
    """
    players = defaultdict(list)
    for group, whole, own in zip(groups, zero.param_groups if zero else groups, jobs, strict=True):
        if is_on(group) and _is_due(group):
            player = str(group.get("player")), bool(group["maximize"])
            players[player].append((group, own, sum(map(torch.numel, whole["params"]))))
    for player, members in players.items():
        rows = [(job.param, counts) for _, own, _ in members for job in own for counts in job.sums]
        tally = shards.total_on_device(rows, Memory(members[0][0]).learned_push.new_zeros(6), zero)
        ratios = torch.div(*tally.chunk(2))
        # All vote to go on, and nothing has moved: the player rests at a bound.
        rests = (ratios[0] == -1) & (tally[2] == beside(tally, sizes.get(player, math.nan)))
        sizes[player] = tally[2]
        entries = sum(count for _, _, count in members)
        for group, _, _ in members:
            _follow(
                group, ratios.to(Memory(group).learned_push), _least_limit(group, entries), rests
            )


def _count(sign: Any, gradient: Tensor, weights: Tensor, slow: Tensor, fast: Tensor) -> Tensor:
    """The numerators, and then the denominators, of the three ratios that `_follow` takes."""
    votes = (weights - slow).mul_(gradient), fast * gradient
    net = [each.sum() for each in votes]
    net = net if is_number(sign, 1) else [sign * each for each in net]
    mass = [each.abs_().sum() for each in votes]
    size = torch.abs(weights, out=votes[0]).sum()
    # A weight that is held at zero, by a mask or a clamp, takes no step.
    return torch.stack([*net, size, *mass, votes[0].sign_().mul_(fast).abs_().sum()])


def _least_limit(group: Group, entries: int) -> Any:
    """How far down the limit on a step's share may take the growth.

    In a network it cuts an lr that is far too large, down to the usual one. A few variables, such
    as multipliers, may well be small beside their steps, and keep the lr that they were given.
    """
    if entries < _NETWORK:
        return 1.0
    lr = abs(step_size_of(group))
    if isinstance(lr, Tensor):
        return (_USUAL_LR / beside(Memory(group).learned_push, lr)).clamp(max=1)
    return _USUAL_LR / max(lr, _USUAL_LR)


def _follow(group: Group, ratios: Tensor, least_limit: Any, rests: Tensor) -> None:
    """Apply the two net votes, from −1 to 1, and the weights' size over the fast offset's.

    The values are replaced and never changed in place, since copies of the group may share them.
    """
    # Where nothing has voted, 0/0 stands for no change and no limit.
    (against_growth, against_push), room = ratios[:2].nan_to_num().unbind(), ratios[2]
    known = Memory(group)
    boost = 1 + _FIRST_BOOST / (1 + known.votes / _BOOSTED_VOTES)
    push = (1 + known.learned_push) * torch.exp(-_PUSH_GAIN * against_push) - 1
    growth = known.learned_growth * torch.exp(-_GROWTH_GAIN * boost * against_growth)
    growth = torch.fmin(growth, (_LARGEST_OFFSET * room).clamp(min=least_limit))
    growth = torch.where(rests.to(growth.device), growth.clamp(max=1), growth)
    at_peak, peak = _schedule(group)
    ceiling = growth
    if at_peak is not True:
        at_peak = beside(growth, at_peak).bool()
        ceiling = torch.where(at_peak, growth, beside(growth, known.growth_ceiling))
    low, high = group.get("growth") or GROWTH
    known.learned_push = push.clamp(0, group["push"])
    known.learned_growth = torch.minimum(growth, ceiling).clamp(low, high)
    known.growth_ceiling, known.lr_peak = ceiling.clamp(low, high), peak
    known.votes += 1


def _schedule(group: Group) -> tuple[Any, Any]:
    """Whether lr is at its peak, and that peak: plain values, unless lr is on a device.

    Elsewhere the growth may not pass its last value at the peak, or it would undo the schedule.
    """
    known = [group[name] for name in ("lr_peak", "initial_lr", "max_lr") if name in group]
    lr = abs(step_size_of(group))
    largest: Any = max
    peaks: list[Any]
    if isinstance(lr, Tensor):
        peaks = [beside(lr, value).abs() for value in known]
        lr, largest = beside(lr, lr), torch.maximum
    else:
        peaks = [abs(float(value)) for value in known]
    peak = functools.reduce(largest, peaks)
    return (_FULL_RATE * peak <= lr) & (lr <= peak * _ROUNDED_PEAK), largest(peak, lr)


def _is_due(group: Group) -> bool:
    # An irrational stride falls evenly on the steps of any cycle, such as a lazy penalty's.
    return Progress(group).iteration * _GOLDEN % 1 < _VOTING_SHARE
