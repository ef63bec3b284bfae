"""Moves a player's weights along their directions, with optimism and the pull of the anchors."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._base.options import Group
from ..._base.player import PERIOD, Player
from ..._engine import shards
from ..._engine.buffers import COUNTER, REMAINDER, Buffer, Buffers
from ..._engine.jobs import block_size, count_step
from ..._engine.vectors import Vectors
from . import direction, migration, replicas, schedule
from .direction import Chunk
from .layers import cut

VERSION = 2
"""Rises with each change of the rule. The benchmark stores it with its runs."""

_PULL = 0.1  # The moving anchor and the weights each go this share of the way to the other.
_ORIGIN_PULL, _ORIGIN_DELAY = 5, 3000  # The pull toward zero is 5/(k + 3000),
_MOST_GROWTH = 2  # times the fourth power of the layer's growth, which counts from 1 to this.
_MOMENTUM, _OFFSET = "momentum", "anchor_offset"  # The offset is the weights minus the anchor.


class Role(NamedTuple):
    """The defaults of a player."""

    first_step: float
    """Over a layer's size."""
    anchor: str


ROLES = {"generator": Role(0.14, "none"), "discriminator": Role(0.08, "both")}
ANY_PLAYER = Role(0.12, "moving")
ANCHORS = ("moving", "origin", "both", "none")


def role_of(group: Group) -> Role:
    """Return the group's first step and anchor: its own, or else its player's."""
    first_step, anchor = ROLES.get(str(group.get("player")), ANY_PLAYER)
    if anchor == "both" and not group["relative_step"]:  # a pretrained network must not decay
        anchor = "moving"
    first_step = first_step if group["relative_step"] == 1 else group["relative_step"]
    return Role(first_step, group["anchor"] or anchor)


def buffers_of(group: Group) -> tuple[str, ...]:
    """Name the buffers. At the default β₁ and optimism the two cancel, and no momentum is kept."""
    moves = role_of(group).anchor in ("moving", "both")
    return (_MOMENTUM,) * (_fresh_share(group) != 1) + (_OFFSET,) * moves


def declare(group: Group) -> dict[str, Buffer | None]:
    """Declare the buffers that have the parameter's shape."""
    return {name: Buffer() if name in buffers_of(group) else None for name in (_MOMENTUM, _OFFSET)}


def descend(player: Player) -> None:
    """Take one step for each of the player's groups."""
    k = player.groups[0]["iteration"] + 1
    for group in player.groups:
        share, role, names = schedule.follow(group), role_of(group), buffers_of(group)
        move = partial(
            _move, group, names, schedule.step_size(group, share * role.first_step, k), share
        )
        is_pulled = role.anchor in ("origin", "both") and player.is_due
        buffers = Buffers(("direction", *names))
        for chunk in _chunks(player, group):
            pulls = _origin_pulls(chunk, share, k) if is_pulled else {}
            for state in _directions(player, chunk, group, names):
                for place, pull in pulls.items():
                    player.run(group, [list(state)[place]], buffers, partial(_shrink, pull), state)
                player.run(group, list(state), buffers, move, state)
            count_step([entry[COUNTER] for entry in chunk.entries])


def _origin_pulls(chunk: Chunk, share: Any, k: int) -> dict[int, Tensor]:
    """Return the pull of a whole `PERIOD` on each layer's weights, by their place in the chunk."""
    growth = direction.squared_growth(chunk.params, chunk.entries).clamp_(1, _MOST_GROWTH**2)
    pulls = growth.square_() * (abs(share) * PERIOD * _ORIGIN_PULL / (k + _ORIGIN_DELAY))
    return {at: pull for at, pull in enumerate(pulls) if direction.is_weight(chunk.params[at])}


def _shrink(share: Any, v: Vectors) -> None:
    v.weights.mul_(1 - share)


def _move(group: Group, names: Sequence[str], step_size: Any, share: Any, v: Vectors) -> None:
    move, step = v.direction, step_size if group["maximize"] else -step_size
    if _MOMENTUM in names:  # m + optimism·(m − the last m), from the last m and the direction
        move = v.scratch.copy_(v.momentum).lerp_(v.direction, _fresh_share(group))
        v.momentum.lerp_(v.direction, 1 - float(group["betas"][0]))
    _shrink(schedule.shrinkage(group, share), v)
    if _OFFSET not in names:
        v.weights.add_(move, step)
        return
    step = step * (2 - _PULL)  # so that the weights drift as far as they would without the anchor
    v.weights.add_(move, step).add_(v.anchor_offset.add_(move, step), -_PULL * (1 - _PULL))
    v.anchor_offset.mul_((1 - _PULL) ** 2)


def _fresh_share(group: Group) -> float:
    return (1 + group["optimism"]) * (1 - float(group["betas"][0]))


def _directions(
    player: Player, chunk: Chunk, group: Group, names: Sequence[str]
) -> Iterator[dict[Tensor, dict[str, Tensor]]]:
    """Yield a state for the engine, which takes slabs for parameters and directions for buffers."""
    params, entries, _ = chunk
    names = (*names, REMAINDER) if REMAINDER in entries[0] else names
    agree = partial(replicas.agree, player, params[0])
    with torch.autocast(params[0].device.type, enabled=False):
        for rows, steps in direction.compute(chunk, group, agree):
            yield {
                cut(param, rows): {"direction": step} | {n: cut(entry[n], rows) for n in names}
                for param, entry, step in zip(params, entries, steps, strict=True)
            }


def _chunks(player: Player, group: Group) -> list[Chunk]:
    """Cut the parameters that have a gradient into short lists of one kind."""
    params, chunks = player.moving(group), []
    entries = [player.state[param] for param in params]
    for entry in entries:
        migration.drop_moments(entry)
    last: dict[Any, tuple[Chunk, int]] = {}
    for param, entry, count in zip(params, entries, player.step_counts(params), strict=True):
        kind = param.dtype, param.device, shards.spread(param)
        chunk, size = last.get(kind, (None, 0))
        if chunk is None or size + param.numel() > block_size(param):
            chunks.append(chunk := Chunk([], [], []))
            size = 0
        chunk.params.append(param)
        chunk.entries.append(entry)
        chunk.steps.append(int(count) + 1)
        last[kind] = chunk, size + param.numel()
    return chunks
