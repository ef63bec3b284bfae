"""A game given as a function G, of tensors or of NumPy arrays."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ...problems._problem import as_floats
from .game import Game


class FunctionGame(Game):
    """A function of one tensor or of several. Its first call shows whether it wants NumPy's.

    Attributes:
        shape: That of the solution.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        start: Any,
        constraints: Any,
        batch_dim: int | None,
        several: bool,
    ) -> None:
        listed = list(constraints) if isinstance(constraints, Sequence) else [constraints]
        self.several = several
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
        self.shape: Sequence[int] = (-1,) if several else starts[0].shape
        self._numpy: bool | None = None
        self._spread = self.several and _takes(function, len(starts)) and not _takes(function, 1)

    def _evaluate(self, z: Tensor) -> Tensor:
        if self._numpy is None:
            return self.space.join(self._first_call(z)).detach()
        parts = self.space.split(z.clone())  # the function may write to its argument
        value = self.space.join(self._call(parts, self._numpy))
        return value.detach() if value.requires_grad else value

    def _trace(self) -> list[Tensor]:
        if self._numpy:
            raise TypeError(
                "solve got differentiable=True and a NumPy function, which autograd cannot follow. "
                "Write G with torch."
            )
        return self._call([tensor.clone() for tensor in self.tensors], False)

    def _first_call(self, z: Tensor) -> list[Tensor]:
        """Try tensors first, and arrays if that fails or shows signs of NumPy."""
        failure, values = None, None
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                values = self._call(self.space.split(z.clone()), False)
            except Exception as error:
                failure = error
        self._numpy = False
        if failure or self._foreign or any("__array" in str(w.message) for w in caught):
            self.extra_calls += 1
            try:
                values, self._numpy = self._call(self.space.split(z.clone()), True), True
            except Exception as error:
                if failure:
                    self._numpy = None
                    raise (error if isinstance(error, _WrongShape) else failure) from None
        for w in () if self._numpy else caught:
            warnings.warn_explicit(w.message, w.category, w.filename, w.lineno)
        assert values is not None
        self.space.round_to(self.space.dtype, *(v.dtype for v in values if v.is_floating_point()))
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


def function_game(
    function: Callable[..., Any], start: Any, constraints: Any, batch_dim: int | None
) -> FunctionGame:
    """Tell whether ``start`` holds several players, or the rows of one tensor."""
    build = partial(FunctionGame, function, start, constraints, batch_dim)
    if not isinstance(start, tuple | list):
        return build(several=False)
    is_listed = isinstance(constraints, Sequence) and len(constraints) > 1
    if is_listed or _is_ragged(start) or _takes(function, len(start)) and not _takes(function, 1):
        return build(several=True)
    if len(start) < 2 or not all(getattr(part, "ndim", 0) for part in start):
        return build(several=False)
    # Arrays of one shape could be either. They are several if G gives a part for each.
    rows, game = build(several=False), None
    with contextlib.suppress(Exception):
        game = build(several=True)
        game.extra_calls, game.shape = 1, rows.shape
        game.evaluate(game.begin())
        return game
    rows.extra_calls = game.extra_calls if game else 0
    return rows


class _WrongShape(ValueError):
    pass


def _is_ragged(start: Sequence[Any]) -> bool:
    """Tell whether these are several tensors, and not the rows of one."""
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
