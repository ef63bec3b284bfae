"""Copies of an optimizer's weights and gradients, and their inner products over all processes."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._core.options import Group
from .._core.zero import Zero
from .._engine import shards

# Neighbouring parameters of a group are joined into one flat tensor, which is kept under the first
# of them: an operation for each small tensor would take longer than the arithmetic.
Snapshot = dict[Tensor, Tensor]
_MOST_JOINED = 2**22


class Source:
    """An optimizer, inside whatever wraps it."""

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        outer = shards.unwrap(optimizer)
        self.zero = Zero(outer) if hasattr(outer, "consolidate_state_dict") else None
        self.optimizer: Any = outer.optim if self.zero else outer

    def players(self) -> dict[str, list[Group]]:
        """The groups that name a player, by that name."""
        players: dict[str, list[Group]] = {}
        for group in self.optimizer.param_groups:
            if "player" in group:
                players.setdefault(str(group["player"]), []).append(group)
        return players

    def learned(self, group: Group) -> tuple[float, float] | None:
        """The push and the growth of a group that adapts."""
        adapts = group.get("adapt") and hasattr(self.optimizer, "learned")
        return self.optimizer.learned(group) if adapts else None

    def dots(self, *pairs: tuple[Snapshot, Snapshot]) -> list[float]:
        """The inner product of each pair, over the parameters that all of them hold."""
        sides = [side for pair in pairs for side in pair]
        rows = [
            (key, [shards.dot(a[key].to(key.device), b[key].to(key.device)) for a, b in pairs])
            for key, first in sides[0].items()
            if all(key in side and len(side[key]) == len(first) for side in sides)
        ]
        return shards.total(rows, len(pairs), self.zero)

    def norm(self, a: Snapshot) -> float:
        return math.sqrt(self.dots((a, a))[0])

    def gram(self, a: Snapshot, b: Snapshot) -> list[float]:
        """The arguments of `cosine`. Those of several optimizers add up."""
        return self.dots((a, b), (a, a), (b, b))


class Moment:
    """The weights before a step and, if it is read after the step, the gradient of that step."""

    def __init__(self, groups: Sequence[Group]) -> None:
        self._groups = groups
        self.weights = take(groups, lambda group: map(shards.local, group["params"]))

    @cached_property
    def field(self) -> Snapshot:
        """G, with zeros for the parameters that have no gradient."""
        return take(self._groups, lambda group: (_field(p, group) for p in group["params"]))


def take(groups: Sequence[Group], values: Callable[[Group], Any]) -> Snapshot:
    """Copy ``values(group)``, a `shards.local` tensor for each parameter, for all groups."""
    joined: dict[Tensor, list[Tensor]] = {}
    for group in groups:
        last_layout, size = None, 0
        for param, value in zip(group["params"], values(group), strict=True):
            layout, size = (param.device, param.dtype, shards.spread(param)), size + param.numel()
            if layout != last_layout or size > _MOST_JOINED:
                parts = joined[param] = []
                last_layout, size = layout, param.numel()
            parts.append(value.reshape(-1))
    return {key: torch.cat(parts) for key, parts in joined.items()}


def part(whole: Snapshot, groups: Sequence[Group]) -> Snapshot:
    return {p: whole[p] for group in groups for p in group["params"] if p in whole}


def difference(a: Snapshot, b: Snapshot) -> Snapshot:
    return {k: a[k] - b[k].to(a[k].device) for k in a if k in b and len(a[k]) == len(b[k])}


def cosine(inner: float, first: float, second: float) -> float | None:
    """From an inner product and two squared norms. None if a vector is zero or not finite."""
    scale = math.sqrt(first) * math.sqrt(second)
    return max(-1.0, min(1.0, inner / scale)) if 0 < scale < math.inf else None


def _field(param: Tensor, group: Group) -> Tensor:
    if param.grad is None:
        return torch.zeros_like(shards.local(param))
    return shards.field(param, group)
