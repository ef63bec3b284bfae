"""Each form in which a user gives a game, as an operator on one vector."""

import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from .._engine import shards
from .._saddle.operator import SaddleOperator, _parameters
from ..constraints import Constraint, rehearse
from ..problems import Problem
from ..problems._problem import as_floats
from .space import Space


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
                rehearse(constraint, _whole(tensor))
        self.moving = [t for t in self.tensors if t.requires_grad and t.numel()]
        if not self.moving:
            raise ValueError(_NO_GRADIENT)
        self.constraints = [c for t, c in self._pairs if t.requires_grad and t.numel()]
        self.space = Space(list(map(_whole, self.moving)), self.constraints, batch_dim)

    def begin(self) -> Tensor:
        """Move the tensors into their constraints, and return the start."""
        for tensor, constraint in self._pairs:
            if constraint is not None and not tensor.requires_grad:
                tensor.copy_(shards.spread_like(constraint(_whole(tensor), 0.0), tensor))
        z = self.space.join(list(map(_whole, self.moving)))
        if not z.isfinite().all():
            raise ValueError("solve got weights that are NaN or infinite. Start from finite ones.")
        return self.space.retract(self.space.prox(z, 0.0))

    def place(self, z: Tensor) -> None:
        """Write z into the tensors."""
        for tensor, part in zip(self.moving, self.space.split(z), strict=True):
            tensor.detach().copy_(shards.spread_like(part, tensor))

    def values(self) -> list[Tensor]:
        """A copy of every tensor."""
        return [_whole(tensor).clone() for tensor in self.tensors]

    def evaluate(self, z: Tensor) -> Tensor:
        """G(z) as a new vector, without a graph."""
        raise NotImplementedError

    def trace(self) -> list[Tensor]:
        """G at the tensors, for each that moves, with a graph to them and to whatever G uses."""
        raise NotImplementedError


class ProblemGame(Game):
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


class PlayersGame(Game):
    """Players with a loss each, or two with one objective. ``saddle`` knows of DDP and FSDP2."""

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

    def evaluate(self, z: Tensor) -> Tensor:
        self.place(z)
        try:
            return self.space.join(self._through_saddle() if self._saddle else self._field(False))
        except FloatingPointError:  # a trial went too far, and the rule will step back
            return torch.full_like(z, math.nan)

    def trace(self) -> list[Tensor]:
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
            got = [tuple(x.shape) if isinstance(x, Tensor) else x for x in losses[:8]]
            raise ValueError(
                f"solve got {len(self._owned)} player(s), and a closure that returns "
                f"{len(losses)} value(s), of shapes {got}. Return a loss of one element for each "
                "player, or for two players one objective, which the second maximises."
            )
        if not all(math.isfinite(loss.item()) for loss in losses):
            raise FloatingPointError
        gradients: list[Tensor | None] = []
        for loss, tensors in zip(losses, [self.moving] if zero_sum else self._owned, strict=True):
            if not tensors:
                continue
            if not loss.requires_grad:
                raise ValueError(_NO_GRADIENT)
            gradients += torch.autograd.grad(
                loss, tensors, retain_graph=True, create_graph=create_graph, allow_unused=True
            )
        return self._signed(gradients, zero_sum)

    def _signed(self, gradients: Sequence[Tensor | None], zero_sum: bool) -> list[Tensor]:
        if all(gradient is None for gradient in gradients):
            raise ValueError(_NO_GRADIENT)
        field = [
            torch.zeros_like(_whole(tensor)) if gradient is None else gradient.to_dense()
            for tensor, gradient in zip(self.moving, gradients, strict=True)
        ]
        first = len(self._owned[0]) if zero_sum else len(field)
        return field[:first] + [-part for part in field[first:]]


class FunctionGame(Game):
    """A function of one tensor or of several. Its first call shows whether it wants NumPy's."""

    def __init__(
        self, function: Callable[..., Any], start: Any, constraints: Any, batch_dim: int | None
    ) -> None:
        listed = list(constraints) if isinstance(constraints, Sequence) else [constraints]
        self.several = isinstance(start, tuple | list) and (len(listed) > 1 or _is_ragged(start))
        starts = [as_floats("start", part) for part in (start if self.several else [start])]
        if not isinstance(constraints, Sequence):
            listed *= len(starts)
        if len(listed) != len(starts):
            raise ValueError(
                f"solve got {len(listed)} constraints for {len(starts)} tensor(s) in start. Give "
                "one constraint, or a list with a constraint or None for each tensor."
            )
        names = [f"z{index}" for index in range(len(starts))] if self.several else ["z"]
        players = {name: [part.requires_grad_()] for name, part in zip(names, starts, strict=True)}
        super().__init__(players, listed, batch_dim)
        self._function, self._foreign = function, False
        self._numpy: bool | None = None
        self._spread = self.several and _takes(function, len(starts)) and not _takes(function, 1)

    def evaluate(self, z: Tensor) -> Tensor:
        if self._numpy is None:
            return self.space.join(self._first_call(z)).detach()
        parts = self.space.split(z.clone())  # the function may write to its argument
        value = self.space.join(self._call(parts, self._numpy))
        return value.detach() if value.requires_grad else value

    def trace(self) -> list[Tensor]:
        if self._numpy:
            raise TypeError(
                "solve got differentiable=True and a NumPy function, which autograd cannot follow. "
                "Write G with torch."
            )
        return self._call([tensor.clone() for tensor in self.tensors], False)

    def _first_call(self, z: Tensor) -> list[Tensor]:
        """Tensors are tried first, and arrays if that fails or shows signs of NumPy."""
        failure, values = None, None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                values = self._call(self.space.split(z.clone()), False)
            except Exception as error:
                failure = error
        self._numpy = False
        if failure or self._foreign or any("__array" in str(w.message) for w in caught):
            self.extra_calls = 1
            try:
                values, self._numpy = self._call(self.space.split(z.clone()), True), True
            except Exception as error:
                if failure:
                    raise (error if isinstance(error, _WrongShape) else failure) from None
        for w in () if self._numpy else caught:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
        assert values is not None
        kinds = [self.space.coarsest, *(v.dtype for v in values if v.is_floating_point())]
        self.space.coarsest = max(kinds, key=lambda dtype: torch.finfo(dtype).eps)
        return values

    def _call(self, parts: list[Tensor], numpy: bool) -> list[Tensor]:
        arguments = [part.cpu().numpy() for part in parts] if numpy else parts
        if self._spread:
            result = self._function(*arguments)
        else:
            result = self._function(tuple(arguments) if self.several else arguments[0])
        if not self.several and type(result) is Tensor and result.shape == parts[0].shape:
            return [result]
        results = result if self.several and isinstance(result, tuple | list) else [result]
        self._foreign = not all(isinstance(value, Tensor) for value in results)
        values = list(map(_as_tensor, results)) if self._foreign else list(results)
        got = [getattr(value, "shape", value) for value in values]
        if got != [part.shape for part in parts]:
            raise _WrongShape(
                f"The operator must return a tensor shaped like its argument, "
                f"{', '.join(str(tuple(part.shape)) for part in parts)}, and returned {got}. For a "
                "scalar loss, pass the players and closure= instead."
            )
        return values


class _WrongShape(ValueError):
    pass


_NO_GRADIENT = (
    "solve got no gradient for any parameter of the game, or for one player. Compute the loss from "
    "the players' parameters, and set requires_grad on them."
)


def game_of(game: Any, closure: Any, start: Any, constraints: Any, batch_dim: int | None) -> Game:
    """Check that the arguments of `solve` belong together."""
    given = {"closure": closure, "start": start, "constraints": constraints}
    if isinstance(game, Problem):
        _expect("a Problem", given, None)
        return ProblemGame(game, batch_dim)
    if isinstance(game, SaddleOperator):
        _expect("a SaddleOperator", given, "closure")
        players = {group["player"]: group["params"] for group in game.param_groups()}
        return PlayersGame(players, closure, constraints, batch_dim, game)
    if closure is not None and isinstance(game, torch.nn.Module | Tensor):
        game = [game] if start is None else game
    if isinstance(game, tuple | list) and game and (closure is not None or _has_players(game)):
        _expect("players", given, "closure")
        return PlayersGame(_named(game), closure, constraints, batch_dim)
    if not callable(game):
        raise TypeError(
            f"solve got a {type(game).__name__} as its game. Pass a Problem (MatrixGame takes a "
            "payoff matrix), a list of players with closure=, or a function G(z) with start=."
        )
    _expect("a plain operator", given, "start")
    return FunctionGame(game, start, constraints, batch_dim)


def _expect(kind: str, given: dict[str, Any], needed: str | None) -> None:
    if needed and given[needed] is None:
        raise TypeError(f"solve got {kind} and no {needed}. Pass {needed}= as well.")
    for name, value in given.items():
        if value is not None and not (needed and name in (needed, "constraints")):
            raise TypeError(f"solve got {name}= with {kind}, which has no use for it. Remove it.")


def _has_players(game: Sequence[Any]) -> bool:
    return isinstance(game[0], torch.nn.Module) or getattr(game[0], "requires_grad", False)


def _named(players: Sequence[Any]) -> dict[str, list[Tensor]]:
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
    """A constraint for each tensor, from one for each player or from a dict by tensor."""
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


def _is_ragged(start: Sequence[Any]) -> bool:
    """Whether these are several tensors, and not the rows of one."""
    shapes = {tuple(part.shape) for part in start if hasattr(part, "shape")}
    return len(shapes) > 1 or any(torch.is_tensor(part) and part.numel() > 1 for part in start)


def _takes(function: Callable[..., Any], count: int) -> bool:
    try:
        inspect.signature(getattr(function, "forward", function)).bind(*range(count))
    except (TypeError, ValueError):
        return False
    return True


def _as_tensor(value: Any) -> Any:
    if isinstance(value, list | tuple | float | int):
        return torch.tensor(value, dtype=torch.float64)
    if hasattr(value, "__array__") and not isinstance(value, Tensor):
        return torch.from_numpy(value.__array__().copy())
    return value


def _whole(tensor: Tensor) -> Tensor:
    return shards.gathered(tensor.detach())
