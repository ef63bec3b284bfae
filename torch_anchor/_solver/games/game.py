"""A game as the solver sees it: an operator on one vector."""

import contextlib
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base import shards
from ...constraints import Constraint, rehearse
from ...problems import Problem
from ..modes import Fallback
from .space import Space

NO_GRADIENT = (
    "solve got no gradient for any parameter of the game, or for one player. Compute the loss from "
    "the players' parameters, and set requires_grad on them."
)


class Game:
    """Tensors with a constraint each, and G. Tensors that are frozen are no part of z.

    Attributes:
        players: Each player's name, and its tensors.
        places: Where in z each player lies that has any part in it.
        extra_calls: Evaluations that went into finding out how G is called.
        has_losses: Whether each player's G is surely the gradient of a loss.
        is_known_not_convex: Whether the user has said so, and wants a zero of G all the same.
    """

    has_losses = is_known_not_convex = False

    def __init__(
        self,
        players: Mapping[str, Sequence[Tensor]],
        constraints: Sequence[Constraint | None],
        batch_dim: int | None,
    ) -> None:
        self.players, self.extra_calls = players, 0
        self.tensors = [tensor for tensors in players.values() for tensor in tensors]
        self._pairs = list(zip(self.tensors, constraints, strict=True))
        for tensor, constraint in self._pairs:
            if isinstance(constraint, type) or not (constraint is None or callable(constraint)):
                raise ValueError(
                    f"solve got constraint={constraint!r}. Set it to None, a constraint such as "
                    "Simplex(), or a function (tensor, step_size) -> tensor."
                )
            if constraint is not None:
                rehearse(constraint, whole(tensor))
        self.moving = [t for t in self.tensors if t.requires_grad and t.numel()]
        if not self.moving:
            raise ValueError(NO_GRADIENT)
        held = [c for t, c in self._pairs if t.requires_grad and t.numel()]
        self.constraints = held
        self.space = Space(list(map(whole, self.moving)), held, batch_dim)
        sizes = dict(zip(self.moving, self.space.sizes, strict=True))
        totals = [sum(sizes.get(tensor, 0) for tensor in tensors) for tensors in players.values()]
        ends = zip(players, totals, itertools.accumulate(totals), strict=True)
        self.places = {name: slice(end - size, end) for name, size, end in ends if size}
        self._fallbacks: list[Fallback] = []
        self._context: Any = contextlib.nullcontext

    @property
    def has_players(self) -> bool:
        """One plain vector may hold any number of them."""
        return self.has_losses or len(self.places) > 1

    def allow(self, fallbacks: list[Fallback]) -> None:
        """Say what to try if the first evaluation fails."""
        self._fallbacks = fallbacks
        # Autograd would not fail on such players, but give them no gradient.
        if fallbacks and self.has_losses and any(t.is_inference() for t in self.moving):
            (self._context, _), *self._fallbacks = fallbacks

    def begin(self) -> Tensor:
        """Move the tensors into their constraints, and return the start."""
        for tensor, constraint in self._pairs:
            if constraint is not None and not tensor.requires_grad:
                _write(tensor, constraint(whole(tensor), 0.0))
        z = self.space.join(list(map(whole, self.moving)))
        if not z.isfinite().all():
            raise ValueError("solve got weights that are NaN or infinite. Start from finite ones.")
        return self.space.retract(self.space.prox(z, 0.0))

    def place(self, z: Tensor) -> None:
        """Write z into the tensors."""
        for tensor, part in zip(self.moving, self.space.split(z), strict=True):
            _write(tensor, part)

    def values(self) -> list[Tensor]:
        """Return a copy of every tensor."""
        return [whole(tensor).clone() for tensor in self.tensors]

    def evaluate(self, z: Tensor) -> Tensor:
        """Return G(z) as a new vector, without a graph."""
        try:
            with self._context():
                value = self._evaluate(z)
        except RuntimeError:
            if not self._fallbacks:
                raise
            (self._context, dtype), *self._fallbacks = self._fallbacks
            self.space.round_to(dtype or self.space.coarsest)
            self.extra_calls += 1
            return self.evaluate(z)
        self._fallbacks = []
        return value

    def trace(self) -> Tensor:
        """Return G at the tensors, with a graph to them and to whatever G uses."""
        with self._context():
            return self.space.join(self._trace())

    def _evaluate(self, z: Tensor) -> Tensor:
        raise NotImplementedError

    def _trace(self) -> list[Tensor]:
        raise NotImplementedError


class ProblemGame(Game):
    """A `Problem`, which brings its own weights and constraints."""

    def __init__(self, problem: Problem, batch_dim: int | None) -> None:
        groups = problem.param_groups()
        constraints = [group.get("constraint") for group in groups for _ in group["params"]]
        players = {group.get("player", str(i)): group["params"] for i, group in enumerate(groups)}
        super().__init__(players, constraints, batch_dim)
        self._problem, self.is_known_not_convex = problem, (problem.rho or 0) < 0
        # Whether z is just the problem's own flat vector, so that ``.grad`` can be bypassed.
        self._direct = type(problem).backward is Problem.backward and all(
            tensor.requires_grad and tensor.dtype == self.space.dtype for tensor in self.tensors
        )

    def _evaluate(self, z: Tensor) -> Tensor:
        self.place(z)
        if self._direct:
            return self._problem.sample(z.clone()).detach().to(z.dtype, copy=True)
        self._problem.backward()
        return self.space.join([tensor.grad for tensor in self.moving])  # type: ignore[misc]

    def _trace(self) -> list[Tensor]:
        value = self._problem.traced_operator(torch.cat([t.flatten() for t in self.tensors]))
        parts = zip(self.tensors, self._problem.split(value), strict=True)
        return [part for tensor, part in parts if tensor.requires_grad]


def whole(tensor: Tensor) -> Tensor:
    """Return all of a tensor's entries, without its graph."""
    return shards.gathered(tensor.detach())


def _write(tensor: Tensor, value: Tensor) -> None:
    with torch.inference_mode() if tensor.is_inference() else contextlib.nullcontext():
        tensor.detach().copy_(shards.spread_like(value, tensor))
