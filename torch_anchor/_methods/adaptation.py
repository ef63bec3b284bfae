"""How a player of ``AnchoredAdam(adapt=True)`` learns its push and its growth.

Each weight votes with its gradient times its offset from an anchor. Where that product is
negative, going on in the same direction would lower the player's loss. The offset from the fast
anchor is the look-ahead's direction, so its votes set the push. The offset from a slow anchor is
the way that the weights have really come, edits included, so its votes set the growth.

A player that has lost, or whose weights are clipped, votes for longer steps for ever. So the growth
also stops where a step would be a large share of the weights themselves.
"""

import functools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import sequences
from .._core.options import Group
from .._core.zero import Zero
from .._engine import shards
from .._engine.jobs import Job
from .._engine.operations import step_size_of
from .._engine.vectors import Vector, Vectors, observe

GROWTH = (0.1, 100.0)
_PUSH_GAIN, _GROWTH_GAIN = 0.125, 0.0625  # the change of a logarithm on a unanimous vote
_FAST_RATE, _SLOW_RATE = 0.7, 0.012  # of the two anchors: in a step, and in a vote
_LARGEST_OFFSET = 0.0135  # of the weights' size, which is a step of about 4.5%
_VOTING_SHARE = 1 / 4  # of the steps
_MOMENTUM_VOTES = 10  # β₁ fades over so many votes, so that a switch from Adam makes no jump
_FULL_RATE = 0.9  # from this share of its peak on, lr is taken as neither warming up nor decayed
_GOLDEN = (math.sqrt(5) - 1) / 2


def is_on(group: Group) -> bool:
    """Whether the group adapts."""
    return bool(group.get("adapt")) and group["anchor"] == "average"


def check(group: Group) -> None:
    """Refuse options that contradict each other."""
    if group.get("adapt") and group["anchor"] != "average":
        raise ValueError(
            f"{group['method']} got adapt=True with anchor={group['anchor']!r}, and learns only "
            "with anchor='average'. Leave one of the two out."
        )
    if "growth" in group and "adapt" not in group:
        raise ValueError(
            f"{group['method']} got growth={group['growth']}, which bounds what adapt=True "
            "learns. Set adapt=True, or leave growth out."
        )


def memory(group: Group) -> Group:
    """What a group knows before its first vote."""
    low, high = group.get("growth") or GROWTH
    growth, lr = float(min(max(1, low), high)), abs(step_size_of(group))
    learned = {"learned_push": 0.0, "learned_growth": growth, "growth_ceiling": growth}
    return {**learned, "lr_peak": lr, "votes": 0}


def prepare(group: Group, like: Tensor) -> None:
    """Put the learned values beside the parameter ``like``, where they stay."""
    if "votes" not in group:
        group.update(memory(group))
    for name in ("learned_push", "learned_growth"):
        group[name] = _beside(like, group[name])


def push_and_growth(group: Group) -> tuple[Tensor, Tensor]:
    """The learned values as tensors, also where they have just been loaded as numbers."""
    known = group if "votes" in group else memory(group)
    like = group["params"][0] if group["params"] else torch.empty(0)
    return _beside(like, known["learned_push"]), _beside(like, known["learned_growth"])


def settings(group: Group) -> Group:
    """The options with which an adapting group takes its step."""
    beta1, beta2 = group["betas"]
    betas = beta1 * max(0, 1 - max(0, group["votes"] - 1) / _MOMENTUM_VOTES), beta2
    return {**group, "betas": betas, "average_rate": _FAST_RATE}


def vote(v: Vectors, group: Group, gradient: Vector) -> None:
    """On some steps, count the votes and move the slow anchor."""
    if not _is_due(group):
        return
    if group["votes"] == 0:
        v.slow_anchor.copy_(v.weights)
        return
    count = functools.partial(_count, gradient.sign)
    observe(count, gradient, v.weights, v.slow_anchor, v.anchor)
    v.slow_anchor.lerp_(v.weights, max(_SLOW_RATE, sequences.averaging(group["votes"], 4)))


def learn(groups: Sequence[Group], jobs: Sequence[Sequence[Job]], zero: Zero | None) -> None:
    """Pool the votes of each player's groups over all processes, and follow them."""
    players = defaultdict(list)
    for group, own in zip(groups, jobs, strict=True):
        if is_on(group) and _is_due(group):
            players[str(group.get("player")), bool(group["maximize"])].append((group, own))
    for members in players.values():
        tally = members[0][0]["learned_push"].new_zeros(6)
        for group, own in members:
            rows = [(job.param, counts.unbind()) for job in own for counts in job.sums]
            counts = shards.total_on_device(rows, torch.zeros_like(tally), zero)
            counts[:2] *= _beside(tally, step_size_of(group)).sign()  # a negative lr ascends
            tally += counts
        for group, _ in members:
            _follow(group, *(tally[:3] / tally[3:]).to(group["learned_push"]).unbind())


def _count(sign: float, gradient: Tensor, weights: Tensor, slow: Tensor, fast: Tensor) -> Tensor:
    """The numerators, and then the denominators, of the three ratios that `_follow` takes."""
    votes = (weights - slow).mul_(gradient), fast * gradient
    net = [sign * each.sum() for each in votes]
    mass = [each.abs_().sum() for each in votes]
    sizes = [torch.abs(vector, out=votes[0]).sum() for vector in (weights, fast)]
    return torch.stack([*net, sizes[0], *mass, sizes[1]])


def _follow(group: Group, against_growth: Tensor, against_push: Tensor, room: Tensor) -> None:
    """Apply the net votes, from −1 to 1. ``room`` is the weights' size over the fast offset's.

    The values are replaced and never changed in place, since copies of the group may share them.
    """
    haste = 1 + 5 / (1 + group["votes"] / 25)  # the first votes have far to go
    push = (1 + group["learned_push"]) * torch.exp(-_PUSH_GAIN * against_push.nan_to_num()) - 1
    growth = group["learned_growth"] * torch.exp(
        -_GROWTH_GAIN * haste * against_growth.nan_to_num()
    )
    growth = torch.fmin(growth, (_LARGEST_OFFSET * room).clamp(min=1))
    at_peak, peak = _schedule(group)
    ceiling = torch.where(at_peak, growth, _beside(growth, group["growth_ceiling"]))
    low, high = group.get("growth") or GROWTH
    group.update(
        learned_push=push.clamp(0, group["push"]),
        learned_growth=torch.minimum(growth, ceiling).clamp(low, high),
        growth_ceiling=ceiling.clamp(low, high),
        lr_peak=peak,
        votes=group["votes"] + 1,
    )


def _schedule(group: Group) -> tuple[Tensor, Tensor]:
    """Whether lr is at its peak, and that peak. Elsewhere the growth may not pass its last value
    at the peak, or it would undo a warm-up or a decay."""
    known = [group[name] for name in ("lr_peak", "initial_lr", "max_lr") if name in group]
    lr, *peaks = (_beside(group["learned_push"], x).abs() for x in (step_size_of(group), *known))
    peak = functools.reduce(torch.maximum, peaks)
    return (_FULL_RATE * peak <= lr) & (lr <= peak), torch.maximum(peak, lr)


def _is_due(group: Group) -> bool:
    # An irrational stride falls evenly on the steps of any cycle, such as a lazy penalty's.
    return group["iteration"] * _GOLDEN % 1 < _VOTING_SHARE


def _beside(like: Tensor, value: Any) -> Tensor:
    dtype = torch.promote_types(like.dtype.to_real(), torch.float32)
    if isinstance(value, Tensor):
        return value.to(like.device, dtype).reshape(())
    return torch.full((), value, dtype=dtype, device=like.device)
