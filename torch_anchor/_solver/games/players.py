"""A game given as players and a closure for their losses."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base import shards
from ..._saddle.operator import SaddleOperator, _parameters
from .game import NO_GRADIENT, Game, whole

_MOST_SHOWN = 8  # values, in a message


class PlayersGame(Game):
    """Players with a loss each, or two with one objective. ``saddle`` knows of DDP and FSDP2."""

    has_losses = True

    def __init__(
        self,
        players: Mapping[str, Sequence[Tensor]],
        closure: Callable[[], Any],
        constraints: Any,
        batch_dim: int | None,
        saddle: SaddleOperator | None = None,
    ) -> None:
        super().__init__(players, _for_players(constraints, players), batch_dim)
        self._closure, self._saddle = closure, saddle
        self._owned = [[t for t in ts if t.requires_grad and t.numel()] for ts in players.values()]

    def _evaluate(self, z: Tensor) -> Tensor:
        self.place(z)
        try:
            return self.space.join(self._through_saddle() if self._saddle else self._field(False))
        except FloatingPointError:  # a trial went too far, and the base iteration will step back
            return torch.full_like(z, math.nan)

    def _trace(self) -> list[Tensor]:
        return self._field(True)

    def _through_saddle(self) -> list[Tensor]:
        assert self._saddle is not None
        for tensor in self.tensors:
            tensor.grad = None
        self._saddle.backward(self._closure)
        gradients = [t.grad if t.grad is None else shards.gathered(t.grad) for t in self.moving]
        return self._signed(gradients, self._saddle.zero_sum)

    @torch.enable_grad()
    def _field(self, create_graph: bool) -> list[Tensor]:
        result = self._closure()
        listed = isinstance(result, tuple | list) or torch.is_tensor(result) and result.dim() == 1
        losses = list(result) if listed else [result]
        zero_sum = len(losses) == 1 and len(self._owned) == 2
        scalars = all(isinstance(loss, Tensor) and loss.numel() == 1 for loss in losses)
        if not (scalars and (zero_sum or len(losses) == len(self._owned))):
            got = [tuple(x.shape) if isinstance(x, Tensor) else x for x in losses[:_MOST_SHOWN]]
            raise ValueError(
                f"solve got {len(self._owned)} player(s), and a closure that returns "
                f"{len(losses)} value(s), of shapes {got}. Return a loss of one element for each "
                "player, or for two players one objective, which the second maximises."
            )
        is_finite = all(math.isfinite(loss.item()) for loss in losses)
        if not is_finite and self.space.batch is None:
            raise FloatingPointError
        gradients: list[Tensor | None] = []
        for loss, tensors in zip(losses, [self.moving] if zero_sum else self._owned, strict=True):
            if not tensors:
                continue
            if not loss.requires_grad:
                raise ValueError(NO_GRADIENT)
            gradients += torch.autograd.grad(
                loss, tensors, retain_graph=True, create_graph=create_graph, allow_unused=True
            )
        field = self._signed(gradients, zero_sum)
        # In a batch, only the gradients can tell which game has made the loss undefined.
        if not is_finite and all(part.isfinite().all() for part in field):
            raise FloatingPointError
        return field

    def _signed(self, gradients: Sequence[Tensor | None], zero_sum: bool) -> list[Tensor]:
        if all(gradient is None for gradient in gradients):
            raise ValueError(NO_GRADIENT)
        field = [
            torch.zeros_like(whole(tensor)) if gradient is None else gradient.to_dense()
            for tensor, gradient in zip(self.moving, gradients, strict=True)
        ]
        first = len(self._owned[0]) if zero_sum else len(field)
        return field[:first] + [-part for part in field[first:]]


def named_players(players: Sequence[Any]) -> dict[str, list[Tensor]]:
    """Return each player's tensors, under a name for messages and curves."""
    names = (f"player {number}" for number in range(1, len(players) + 1))
    named = {name: _parameters(player, name) for name, player in zip(names, players, strict=True)}
    tensors = [tensor for tensors in named.values() for tensor in tensors]
    if len(set(tensors)) < len(tensors):
        raise ValueError("solve got players that share a tensor. Give each tensor to one of them.")
    for name, owned in named.items():
        if not all(tensor.is_leaf for tensor in owned):
            raise ValueError(
                f"solve got a tensor for {name} that is computed from others, such as a slice. "
                "Give tensors of their own: tensor.detach().clone().requires_grad_()."
            )
    return named


def _for_players(constraints: Any, players: Mapping[str, Sequence[Tensor]]) -> list[Any]:
    """Return a constraint for each tensor, from one for each player or from a dict by tensor."""
    tensors = [tensor for owned in players.values() for tensor in owned]
    if constraints is None:
        return [None] * len(tensors)
    if isinstance(constraints, Mapping) and set(constraints) <= set(tensors):
        return [constraints.get(tensor) for tensor in tensors]
    entries = constraints if isinstance(constraints, Sequence) else [constraints]
    if len(entries) == len(players):
        lists = [
            entry if isinstance(entry, Sequence) else [entry] * len(owned)
            for entry, owned in zip(entries, players.values(), strict=True)
        ]
        if list(map(len, lists)) == list(map(len, players.values())):
            return [constraint for each in lists for constraint in each]
    elif len(entries) == len(tensors):
        return list(entries)
    raise ValueError(
        f"solve got constraints={constraints!r} for players of "
        f"{list(map(len, players.values()))} tensors. Give a list with an entry for each player (a "
        "pair for two) or for each tensor, with None where there is no constraint, or a dict from "
        "the players' tensors to their constraints."
    )
