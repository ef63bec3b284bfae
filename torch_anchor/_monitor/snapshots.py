"""Copies of an optimizer's weights and gradients, and their inner products over all processes."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor

from .._base import shards, zero
from .._base.options import Group

# Neighbouring parameters of a group are joined into one flat tensor, which is kept under the first
# of them: an operation for each small tensor would take longer than the arithmetic.
Snapshot = dict[Tensor, Tensor]
_MOST_JOINED = 2**22  # entries, which bounds the temporaries


class Source:
    """An optimizer, inside whatever wraps it."""

    def __init__(self, optimizer: torch.optim.Optimizer) -> None:
        self.optimizer, self.zero = zero.unwrap(optimizer)

    def groups(self) -> list[Group]:
        """Return the groups that hold a parameter, under ZeRO on any rank."""
        return [group for group, whole in self._with_wholes() if whole["params"]]

    def all_params(self, groups: Sequence[Group] | None = None) -> list[Tensor]:
        """Return the parameters of some groups or of all, under ZeRO those of all ranks."""
        chosen = set(map(id, self.optimizer.param_groups if groups is None else groups))
        return [p for g, whole in self._with_wholes() if id(g) in chosen for p in whole["params"]]

    def _with_wholes(self) -> Iterator[tuple[Group, Group]]:
        groups = self.optimizer.param_groups
        return zip(groups, self.zero.whole(groups), strict=False)

    def players(self) -> dict[str, list[Group]]:
        """Return the groups that name a player, by that name, unless all are one player."""
        players: dict[str, list[Group]] = {}
        for group in self.groups():
            if "player" in group:
                players.setdefault(str(group["player"]), []).append(group)
        return {} if list(map(len, players.values())) == [len(self.groups())] else players

    def norm_squared(self, a: Snapshot) -> float:
        return self.zero.norm_squared(a.items())

    def norm(self, a: Snapshot) -> float:
        return math.sqrt(self.norm_squared(a))

    def gram(self, a: Snapshot, b: Snapshot) -> list[float]:
        """Return the arguments of `cosine`, over what both hold. They add up over optimizers."""
        dot = shards.dot
        rows = [(key, [dot(x, y), dot(x, x), dot(y, y)]) for key, x, y in _shared(a, b)]
        return self.zero.total(rows, 3)


class Moment:
    """The weights before a step, and the gradient that the step is given."""

    def __init__(self, source: Source, with_weights: bool) -> None:
        self._optimizer, self._groups = source.optimizer, source.groups()
        self.weights: Snapshot = {}
        if with_weights:
            self.weights = take(self._groups, lambda group: map(shards.local, group["params"]))
        self.gradient: Snapshot | None = None
        """G, with zeros where a parameter has none. None in a step that has overflowed."""

    @torch.no_grad()
    def read_gradient(self) -> None:
        """Copy it before the step, which may overwrite it. Only the first call counts."""
        # GradScaler leaves the unscaling and the skipping to a fused optimizer.
        scale: Any = getattr(self._optimizer, "grad_scale", None)
        overflow = getattr(self._optimizer, "found_inf", None)
        if self.gradient is not None or (isinstance(overflow, Tensor) and overflow.item()):
            return
        self.gradient = take(self._groups, lambda g: (_signed_gradient(p, g) for p in g["params"]))
        for entries in self.gradient.values() if isinstance(scale, Tensor) else ():
            entries.div_(float(scale))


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
    return {key: x - y for key, x, y in _shared(a, b)}


def _shared(a: Snapshot, b: Snapshot) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Pair what both hold. The model may have been moved or cast since one was taken."""
    for key, x in a.items():
        if (y := b.get(key)) is not None and y.shape == x.shape:
            yield key, x.to(key.device), y.to(key.device)


def cosine(inner: float, first: float, second: float) -> float | None:
    """Return it from an inner product and two squared norms, unless one is zero or infinite."""
    scale = math.sqrt(first) * math.sqrt(second)
    return max(-1.0, min(1.0, inner / scale)) if 0 < scale < math.inf else None


def _signed_gradient(param: Tensor, group: Group) -> Tensor:
    if param.grad is None:
        return torch.zeros_like(shards.local(param))
    return shards.field(param, group)
