"""Runs `Driver` again until every game has ended. Each such run is a stage."""

import contextlib
from collections.abc import Callable

import torch
from torch import Tensor

from .base_iteration import BaseIteration
from .curvature import Descent, find_descent
from .driver import Driver
from .run import Interrupted, Run, Termination


class Stages:
    """A new stage begins when a game of a batch has failed, when the coordinates change, and when a
    point that has converged proves to be no minimum of a player's loss.

    Attributes:
        games: See `Driver`.
        caveats: What a user must hear of a point that has converged.
    """

    def __init__(self, run: Run, callback: Callable[[BaseIteration], None] | None) -> None:
        self._run, self._callback = run, callback
        self.games: Tensor | None = None
        self.caveats: list[str] = []

    def run(self) -> None:
        run = self._run
        self._until_all_have_ended()
        if descent := self._find_descent(self._converged()):
            self._leave(descent)
        if self._converged().all():  # the last checks belong to the way there
            residual = run.residuals.max().item()
            run.history[:] = [
                *(pair for pair in run.history if pair[1] > residual),
                (run.total, residual),
            ]
        if run.zero_players and self._converged().any() and run.total > 1:
            self.caveats.append(
                f"G was zero for {' and '.join(run.zero_players)} wherever it was evaluated, so "
                "nothing has settled that part of the solution. Look for a detach(), a rounding or "
                "a copy."
            )

    def _until_all_have_ended(self) -> None:
        while self._run.open.any():
            driver = Driver(self._run, self._callback)
            with contextlib.suppress(Interrupted):
                driver.run()
            self.games = driver.games

    def _converged(self) -> Tensor:
        return torch.tensor(
            [each.status == "converged" for each in self._run.terminations], device="cpu"
        )

    def _find_descent(self, games: Tensor) -> Descent | None:
        run = self._run
        # A plain vector that comes within the tolerance as it is given is taken for a warm start.
        is_warm = not run.sizes.any() and not run.game.has_players and run.residuals.all()
        if run.game.is_known_not_convex or is_warm or not games.any():
            return None
        with contextlib.suppress(Interrupted):  # by the budget
            run.include(games)
            return find_descent(run, games)
        return None

    def _leave(self, descent: Descent) -> None:
        """Go on from some way down. A game that finds nothing there keeps its stationary point."""
        run, stationary, residuals = self._run, self._run.best, self._run.residuals
        coordinates = run.logarithms
        run.reopen(descent.games, descent.z)
        self._until_all_have_ended()
        if run.logarithms and not coordinates:
            stationary = stationary._replace(z=run.logarithms.from_game(stationary.z))
        lost = descent.games & ~self._converged()
        run.keep(stationary, lost, residuals)
        what = f"G vanishes here, but {descent.player} is at a maximum or a saddle of its own loss"
        advice = "A run from nearby did not converge. Check the signs of G, or start elsewhere."
        for game in lost.nonzero()[:, 0].tolist():
            run.terminations[game] = Termination("stalled", what, advice)
        # In one plain vector, the same probe shows no more than that the game is not monotone.
        if run.game.has_players and (again := self._find_descent(descent.games & ~lost)):
            self.caveats.append(
                f"G vanishes here, but {again.player} could lower its loss by moving alone. This "
                "is no Nash equilibrium, though it may solve a Lagrangian that is not convex."
            )
