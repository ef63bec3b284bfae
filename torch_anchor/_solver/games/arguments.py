"""Which kind of game the arguments of `solve` describe."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ..._saddle.operator import SaddleOperator
from ...problems import Problem
from .function import function_game
from .game import Game, ProblemGame
from .players import PlayersGame, named_players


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
        return PlayersGame(named_players(game), closure, constraints, batch_dim)
    if not callable(game):
        raise TypeError(
            f"solve got a {type(game).__name__} as its game. Pass a Problem (MatrixGame takes a "
            "payoff matrix), a list of players with closure=, or a function G(z) with start=."
        )
    _expect("a plain operator", given, "start")
    return function_game(game, start, constraints, batch_dim)


def is_second_player(first: Any, second: Any) -> bool:
    """Tell whether the call is ``solve(first, second, ...)``."""
    players = all(isinstance(player, torch.nn.Module | Tensor) for player in (first, second))
    return players and not isinstance(first, Problem)


def _expect(kind: str, given: dict[str, Any], needed: str | None) -> None:
    if needed and given[needed] is None:
        raise TypeError(f"solve got {kind} and no {needed}. Pass {needed}= as well.")
    for name, value in given.items():
        if value is not None and not (needed and name in (needed, "constraints")):
            raise TypeError(f"solve got {name}= with {kind}, which has no use for it. Remove it.")


def _has_players(game: Sequence[Any]) -> bool:
    return isinstance(game[0], torch.nn.Module) or getattr(game[0], "requires_grad", False)
