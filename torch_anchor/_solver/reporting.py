"""The message, the progress bar and the TensorBoard curves of a run."""

import contextlib
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._monitor.board import Board
from .._monitor.curves import Sums, of_the_game
from .base_iteration import BaseIteration
from .games.game import Game
from .games.space import length
from .newton.attempts import FEWEST_SPARSE, MOST_SPARSE, has_scipy
from .run import Run

_EVERY = 10  # iterations of the base iteration
_FAILURES = ("no_solution", "diverged", "not_finite", "stalled", "max_evaluations")
_ASYMMETRIC = 0.5  # No Hessian is above this, even where probes have crossed a kink.
_MOST_NAMED = 5  # games of a batch


def summary(run: Run, caveats: list[str]) -> tuple[str, str]:
    """Return the status and the message, which are those of the gravest termination."""
    statuses = [termination.status for termination in run.terminations]
    status = next((each for each in _FAILURES if each in statuses), "converged")
    games = [game for game, each in enumerate(statuses) if each == status]
    _, what, advice = max(
        (run.terminations[game] for game in games), key=lambda each: len(each.what)
    )
    if len(games) < len(statuses):
        named = ", ".join(map(str, games[:_MOST_NAMED])) + ", …" * (len(games) > _MOST_NAMED)
        what += f" (game {named}; {statuses.count('converged')} of {len(statuses)} converged)"
    if status == "max_evaluations":
        advice = " ".join(filter(None, [advice, _other_ways(run)]))
    figures = f"residual {run.residuals.max():.2e} after {run.total:,} evaluations"
    return status, " ".join([f"{what}: {figures}.", *filter(None, [advice, *caveats])]).rstrip()


def size_warning(run: Run) -> str | None:
    """Return what a user must know of a game that is too large for any whole Jacobian."""
    count, batch = len(run.best.z), run.space.batch
    if count <= MOST_SPARSE or (batch is not None and len(batch) > 1):
        return None
    return (
        f"The game has {count:,} variables, and the limit of solve's sparse Newton method is "
        f"{MOST_SPARSE:,}. Without it, an ill-conditioned game can take millions of evaluations. "
        "Set max_evaluations, or split the game into smaller ones."
    )


def _other_ways(run: Run) -> str:
    ways = [size_warning(run)]
    if FEWEST_SPARSE < len(run.best.z) <= MOST_SPARSE and not has_scipy():
        ways.append(
            "If the Jacobian is sparse, SciPy 1.12 or later gives it Newton's method: "
            "pip install scipy --upgrade."
        )
    if len(run.game.places) == 1 and not run.least_asymmetry > _ASYMMETRIC:
        tools = "L-BFGS-B, with its bounds" if run.space.constrained else "BFGS or L-BFGS-B"
        ways.append(
            "If G is the gradient of one smooth loss, a minimiser suits it better, since it can "
            f"use the loss's values: try scipy.optimize.minimize with {tools}."
        )
    return " ".join(filter(None, ways))


def show_progress(stack: contextlib.ExitStack, run: Run) -> Callable[[], None]:
    """Open a bar until the stack closes. Returns what brings it up to date."""
    try:
        from tqdm.auto import tqdm
    except ImportError as error:
        raise ImportError(
            "progress=True needs tqdm. Install it with pip install tqdm, or "
            'pip install ".[examples]" in a clone of torch_anchor.'
        ) from error
    bar = stack.enter_context(tqdm(desc="solving", unit=" gradients"))

    def update() -> None:
        bar.set_postfix_str(f"residual {run.residual:.2e}", refresh=False)
        bar.update(run.total - bar.n)

    stack.callback(update)
    return update


class Curves:
    """Writes the base iteration's curves, under the tags that `Monitor` has for an optimizer's."""

    def __init__(self, stack: contextlib.ExitStack, game: Game, writer: Any) -> None:
        self._game, self._board, self._iterations = game, Board(writer), itertools.count()
        stack.callback(self._board.close)
        self._last: dict[str, Tensor] = {}

    def record(self, base: BaseIteration) -> None:
        """Count an iteration, and write every tenth."""
        iteration, (z, _, f) = next(self._iterations), base.point
        if iteration % _EVERY:
            return
        move, last_move = self._change("z", z), self._last.get("move", 0 * z)
        self._last["move"] = move
        grams = _gram(last_move, move), _gram(move, self._change("f", f))
        scalars = of_the_game([Sums(length(f) ** 2, *grams)]) | {
            "anchor/distance": length(z - base.anchor),
            "anchor/drift": length(self._change("anchor", base.anchor)),
            "anchor/restarts": base.restarts,
        }
        parts = dict(zip(self._game.moving, f.split(self._game.space.sizes), strict=True))
        steps = {"size": base.search.step, "beta": base.search.beta, "gamma": 0.0}
        scalars |= {f"step/{tag}": value for tag, value in steps.items()}
        for name, tensors in self._game.players.items():
            square = sum(length(parts[tensor]) ** 2 for tensor in tensors if tensor in parts)
            scalars[f"operator/norm_squared/{name}"] = square
            scalars |= {f"step/{tag}/{name}": value for tag, value in steps.items()}
        self._board.write(scalars, iteration)

    def _change(self, name: str, now: Tensor) -> Tensor:
        last, self._last[name] = self._last.get(name, now), now
        return now - last


def _gram(a: Tensor, b: Tensor) -> list[float]:
    return [torch.dot(x, y).item() for x, y in ((a, b), (a, a), (b, b))]
