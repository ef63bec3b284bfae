"""When `solve` stops, and what it says."""

import math

from .._methods.step_search import Search

_PROGRESS = 0.99  # a residual counts as progress below this share of the last one that did
_PATIENCE = 2000
_MOST_FAULTS = 12  # trials that are not finite, without progress between them
_FAR, _HUGE = 1e2, 1e8


class Referee:
    """Follows the verdicts of the step search. ``status`` is None while the run should go on.

    A solvable game can hold its residual for a long time, while the point travels to another face
    of the constraints. So a run has stalled only if the search's reach has stopped growing too.
    """

    def __init__(self, tolerance: float, budget: float, size: float) -> None:
        self.status: str | None = None
        self.message = ""
        self.evaluations, self.best = 0, math.inf
        self.history: list[tuple[int, float]] = []
        self._tolerance, self._budget = tolerance, budget
        self._scale = max(1.0, size)  # the longest distance that has brought progress
        self._faults = 0
        # An advance is a halving of the residual, or a clearly longer reach since the last one.
        self._level, self._reach, self._last_advance = math.inf, 0.0, 0

    def watch(self, search: Search) -> bool:
        """Take in one verdict. Return whether its point is the best so far."""
        self._faults += not math.isfinite(search.residual)
        if search.reach > 1.5 * self._reach:
            self._reach, self._last_advance = search.reach, self.evaluations
        is_best = search.accepted and search.residual < self.best
        if is_best:
            self.best = search.residual
            goal = _PROGRESS * self.history[-1][1] if self.history else math.inf
            if self.best <= max(goal, self._tolerance):
                self.history.append((self.evaluations, self.best))
                self._scale, self._faults = max(self._scale, search.reach), 0
            # Rounding errors and noise set many small records, but they seldom halve one.
            if self.best <= self._level / 2:
                self._level, self._reach, self._last_advance = self.best, 0.0, self.evaluations
        flat = self._long_since(self.history[-1][0] if self.history else 0)

        if self.best <= self._tolerance:
            self._stop("converged", "Converged")
        elif self._faults >= _MOST_FAULTS:
            self._stop(
                "not_finite",
                "G keeps giving NaN or infinity",
                "If it is defined on a part of the space only, add a constraint that says which.",
            )
        elif search.accepted and self.history and search.residual > _HUGE * self.history[0][1]:
            self._stop(
                "diverged",
                "The run diverged",
                "The game is far from monotone. Check the signs: G is the gradient for a player "
                "that minimises, and minus the gradient for one that maximises.",
            )
        elif self._reach > (_FAR if flat else _HUGE) * self._scale:
            self._stop(
                "no_solution",
                "The game seems to have no solution",
                f"If it is monotone, it has none within a distance of {self._reach:.1e}. Look for "
                "a player that can gain without bound, or constraints that contradict each other.",
            )
        elif self._long_since(self._last_advance):
            self._stop(
                "stalled",
                "The residual stopped falling",
                "The tolerance may be below the rounding error (use float64), the gradients may be "
                "noisy (use AnchoredPopov with anchor='average'), or the game may have no solution "
                "or not be monotone.",
            )
        return is_best

    def check_budget(self) -> None:
        """Stop a run that has no evaluation left."""
        if self.status is None and self.evaluations + 1 > self._budget:
            self._stop(
                "max_evaluations",
                "The budget ran out",
                "Raise max_evaluations, or solve again from this point.",
            )

    def fail_at_start(self) -> None:
        """Stop a run whose first gradient is of no use."""
        self._stop("not_finite", "G is NaN or infinite at the start", "Start where it is defined.")

    def _long_since(self, evaluation: int) -> bool:
        return self.evaluations - evaluation > max(_PATIENCE, 3 * evaluation)

    def _stop(self, status: str, what: str, advice: str = "") -> None:
        self.status = status
        self.message = (
            f"{what}: residual {self.best:.2e} after {self.evaluations:,} evaluations. {advice}"
        ).rstrip()
