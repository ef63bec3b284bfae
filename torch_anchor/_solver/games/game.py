"""A game as the solver sees it: an operator on one vector."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from ..._engine import shards
from ...constraints import Constraint, rehearse
from ...problems import Problem
from .space import Space

NO_GRADIENT = (
    "solve got no gradient for any parameter of the game, or for one player. Compute the loss from "
    "the players' parameters, and set requires_grad on them."
)


class Game:
    """Tensors with a constraint each, and G. Tensors that are frozen are no part of z.

    Attributes:
        players: Each player's name, and its tensors.
        extra_calls: Evaluations that went into finding out how G is called.
    """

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
        self.space = Space(list(map(whole, self.moving)), held, batch_dim)

    def begin(self) -> Tensor:
        """Move the tensors into their constraints, and return the start."""
        for tensor, constraint in self._pairs:
            if constraint is not None and not tensor.requires_grad:
                tensor.copy_(shards.spread_like(constraint(whole(tensor), 0.0), tensor))
        z = self.space.join(list(map(whole, self.moving)))
        if not z.isfinite().all():
            raise ValueError("solve got weights that are NaN or infinite. Start from finite ones.")
        return self.space.retract(self.space.prox(z, 0.0))

    def place(self, z: Tensor) -> None:
        """Write z into the tensors."""
        for tensor, part in zip(self.moving, self.space.split(z), strict=True):
            tensor.detach().copy_(shards.spread_like(part, tensor))

    def values(self) -> list[Tensor]:
        """A copy of every tensor."""
        return [whole(tensor).clone() for tensor in self.tensors]

    def evaluate(self, z: Tensor) -> Tensor:
        """G(z) as a new vector, without a graph."""
        raise NotImplementedError

    def trace(self) -> list[Tensor]:
        """G at the tensors, for each that moves, with a graph to them and to whatever G uses."""
        raise NotImplementedError


class ProblemGame(Game):
    """A `Problem`, which brings its own weights and constraints."""

    def __init__(self, problem: Problem, batch_dim: int | None) -> None:
        groups = problem.param_groups()
        constraints = [group.get("constraint") for group in groups for _ in group["params"]]
        players = {group.get("player", str(i)): group["params"] for i, group in enumerate(groups)}
        super().__init__(players, constraints, batch_dim)
        self._problem = problem
        # Whether z is just the problem's own flat vector, so that ``.grad`` can be bypassed.
        self._direct = type(problem).backward is Problem.backward and all(
            tensor.requires_grad and tensor.dtype == self.space.dtype for tensor in self.tensors
        )

    def evaluate(self, z: Tensor) -> Tensor:
        self.place(z)
        if self._direct:
            return self._problem.sample(z.clone()).detach().to(z.dtype, copy=True)
        self._problem.backward()
        return self.space.join([tensor.grad for tensor in self.moving])  # type: ignore[misc]

    def trace(self) -> list[Tensor]:
        value = self._problem.traced_operator(torch.cat([t.flatten() for t in self.tensors]))
        parts = zip(self.tensors, self._problem.split(value), strict=True)
        return [part for tensor, part in parts if tensor.requires_grad]


def whole(tensor: Tensor) -> Tensor:
    """All of a tensor's entries, without its graph."""
    return shards.gathered(tensor.detach())
