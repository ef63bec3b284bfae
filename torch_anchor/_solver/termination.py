"""Termination checks for a game that cannot reach its tolerance. A slow run must pass them all."""

import math

import torch
from torch import Tensor

from .base_iteration import BaseIteration
from .games.logarithms import Logarithms
from .games.space import Point
from .roughness import jumps, least_change, rounding_error
from .run import Run, Termination

_MOST_FAULTS = 12  # trials that are not finite, without progress between them
_GROWTH, _GROWTH_AT_A_FAULT = 1e8, 1e3  # of the residual, over the size of G
_VIOLATION = 1e-3  # the share of its terms by which ⟨ΔG, Δz⟩ must be negative
_BEYOND = 1e4  # how much farther the probe that confirms a runaway goes
_ENDLESS = 0.4  # the power of the largest number that stands for an infinite distance
_CLEAR = 3  # how many times its rounding error a product must be, to count
_SUSPICIOUS = 3  # the radius without a solution, in extents, from which a ray is worth following
_PATIENCE, _LONG = 2000, 3  # evaluations without progress, and their multiple of those before
_FLOOR_PATIENCE = 50  # the same, for a residual that is close to the rounding error
_WITHIN, _ABOUT = 2, 10  # times its error: a row that is at the floor, and one that stays near it

_NOT_FINITE = Termination(
    "not_finite",
    "G gives NaN or infinity after the shortest step",
    "If it is defined on a part of the space only, add a constraint that says which.",
)
_DIVERGED = Termination(
    "diverged",
    "The run diverged",
    "The game is far from monotone. Check the signs: G is the gradient for a player that "
    "minimises, and minus the gradient for one that maximises.",
)
_NOISY = "G is noisy: it gave two values at one point. Use AnchoredPopov with anchor='average'."
_JUMPS = "G jumps or loses its digits. Give a kink as a constraint or a player, or use float64."
_NOT_MONOTONE = "The game is not monotone. Check the signs of G, or start elsewhere."


class TerminationChecks:
    """Each check ends the games that it has evidence against, or returns.

    Attributes:
        not_monotone: For each game, whether a move of the base iteration has shown that.
    """

    def __init__(self, run: Run) -> None:
        self._run, self._space, self._scaling = run, run.space, run.scaling
        self._start = Point(
            run.scaling.origin, run.scaling.first_gradient, run.scaling.first_gradient
        )
        self._faults = self._faults_at_record = self._records = 0
        self.not_monotone = torch.zeros_like(run.open)

    def note_fault(self) -> None:
        """Count a trial at which G was not finite. After many, try logarithmic coordinates."""
        run = self._run
        if len(run.history) > self._records:
            self._records, self._faults_at_record = len(run.history), self._faults
        self._faults += 1
        if self._faults == _MOST_FAULTS and run.space.constrained and not run.logarithms:
            logarithms = Logarithms(run.space, run.best, run.evaluate)
            if logarithms.is_needed:
                run.take_logarithms(logarithms)

    def check_fault(self, base: BaseIteration, trial: Point) -> None:
        """End a game whose G is not finite even after the shortest step."""
        run, space, z = self._run, self._space, base.point.z
        self.note_fault()
        if self._faults - self._faults_at_record < _MOST_FAULTS:
            return
        self.check_growth(base.point, _GROWTH_AT_A_FAULT)
        size = space.norms(z).maximum(space.norms(self._start.z))
        is_pinned = ~(space.norms(trial.z - z) > space.epsilon * size.where(size > 0, 1))
        if (culprits := is_pinned & ~space.sums(trial.f.square()).isfinite()).any():
            if run.error and space.batch is None:
                raise run.error
            run.end(culprits, _NOT_FINITE)

    def check_growth(self, point: Point, growth: float = _GROWTH) -> None:
        """End a game whose residual has exploded between two points that violate monotonicity."""
        sizes = self._run.sizes
        has_grown = self._space.norms(point.f) > growth * sizes.where(sizes > 0, sizes.max())
        if has_grown.any():
            self._run.end(has_grown & self._violates_monotonicity(self._start, point), _DIVERGED)

    def note_move(self, before: Point, after: Point) -> None:
        """Remember a sign that a game is not monotone."""
        space = self._space
        far_apart = space.norms(after.z - before.z) > space.epsilon**0.5 * space.norms(after.z)
        self.not_monotone |= far_apart & self._violates_monotonicity(before, after)

    def check_distance(self, point: Point) -> Tensor:
        """End a game whose solutions would all lie far beyond what its own numbers suggest.

        In a monotone game ⟨F(z), z − z*⟩ >= 0, so the point rules out a ball around the start.
        Returns its radius, in extents.
        """
        run, space, scaling = self._run, self._space, self._scaling
        if scaling.scale is None or run.logarithms:  # in which no game need be monotone
            return 0 * run.sizes
        way = point.z - scaling.origin
        progress = -space.sums(point.f * way)
        radius = (progress / (scaling.extent() * space.norms(point.f * scaling.scale))).nan_to_num(
            0, 0
        )
        radius *= run.open & ~(self.not_monotone & scaling.has_row_scaling)
        if not (radius > scaling.far).any():
            return radius
        suspects = (radius > scaling.far) & ~self._violates_monotonicity(self._start, point)
        if not suspects.any():
            return radius
        error = rounding_error(run, point, point.z.abs())
        games = suspects & (progress > _CLEAR * space.norms(error * way))
        if games.any() and (games := self._is_unbounded_beyond(point, games, scaling.scale)).any():
            advice = (
                f"If it is monotone, it has none within a distance of "
                f"{(progress / space.norms(point.f))[games].min():.1e}. Look for a player that can "
                "gain without bound, or constraints that contradict each other."
            )
            run.end(games, Termination("no_solution", "The game seems to have no solution", advice))
        return radius.masked_fill(suspects, 0)

    def check_ray(self, point: Point, drift: Tensor) -> Point | None:
        """Look far ahead along a drift. Returns the point there, if it hints at no solution."""
        space, scaling = self._space, self._scaling
        if scaling.scale is None or self._run.logarithms:
            return None
        distance = scaling.far * scaling.extent() / space.epsilon**0.25
        ahead = drift / space.spread(space.norms(drift / scaling.scale)) * space.spread(distance)
        games = self._run.open & ~self.not_monotone & space.by_game(ahead).isfinite().all(1).cpu()
        if not games.any():
            return None
        far = self._run.look(point.z + ahead.where(space.spread(games), 0), scaling.scale**2)
        hints = self.check_distance(far) > _SUSPICIOUS
        return far.where(space.spread(hints), point) if hints.any() else None

    def check_floor(self, base: BaseIteration, is_stuck: bool = False) -> None:
        """End a game whose residual is down to the rounding error."""
        run, space = self._run, self._space
        games = run.open & (run.is_near_rounding | is_stuck)
        if not games.any():
            return
        is_patient = run.evaluations > run.halved_at + max(_FLOOR_PATIENCE, run.halved_at / 2)
        # The norm may owe its least to the rounding of a large row, while small rows are far off.
        for z in [run.best.z] if run.best.z.equal(base.point.z) else [run.best.z, base.point.z]:
            point = run.visit(z, base.steps)
            if is_patient:
                # An entry that should be zero takes up the others' rounding, or is lost in a sum.
                scale = self._scaling.scale if self._scaling.is_exact or is_stuck else None
                sizes = point.z.abs() if scale is None else space.typical(point.z, scale)
                sizes *= space.spread(space.norms(point.z) > 0)  # Zeros have no digits to lose.
                error = _ABOUT * rounding_error(run, point, sizes)
                error += _WITHIN * least_change(run, point, base.steps * point.f)
            else:
                error = _WITHIN * rounding_error(run, point, point.z.abs())
            is_down = run.meets(point, (point.f.abs() - error).clamp_(min=0))
            norms = space.norms(point.f)
            is_down &= games & run.open & (norms <= space.epsilon ** (1 / 3) * run.sizes)
            is_down &= self._scaling.is_credible(point)
            # So near the tolerance, a few more steps may still round their way under it.
            is_down &= (norms > _ABOUT * run.tolerances) | is_patient
            run.keep(point, is_down & ((norms < run.residuals) | run.goal.is_default), norms)
            run.end(is_down, self._at_the_floor(), new_stage=False)

    def check_stall(self, base: BaseIteration) -> None:
        """End a game that has long made no progress, if G is rough or not monotone."""
        run, space = self._run, self._space
        if not self._long_since(run.halved_at):
            return
        best = run.look(run.best.z, base.steps)
        noise = space.norms(run.evaluate(best.z) - best.g)
        # Sums in a changing order, as on a GPU, differ in their last digits too.
        is_noisy = noise > space.epsilon**0.5 * run.sizes
        self._stall(is_noisy & (run.residuals <= _ABOUT * noise), _NOISY)
        self.check_floor(base, is_stuck=True)
        is_alike = space.norms(base.point.f) <= _ABOUT * run.residuals
        point = base.point.where(space.spread(is_alike & self._scaling.is_near(base.point)), best)
        self._stall(jumps(run, point, base.steps) & self._scaling.is_near(point), _JUMPS)
        if self._long_since(run.history[-1][0] - (run.total - run.evaluations)):
            self._stall(self.not_monotone, _NOT_MONOTONE)

    def _stall(self, games: Tensor, advice: str) -> None:
        self._run.end(games, Termination("stalled", "The residual stopped falling", advice))

    def _at_the_floor(self) -> Termination:
        name = str(self._space.coarsest).removeprefix("torch.")
        advice = "" if name == "float64" else "Use float64 for more digits."
        if self._run.goal.is_default:
            return Termination("converged", f"Converged to the rounding error of {name}", advice)
        what = f"The tolerance is below the rounding error of {name}"
        return Termination("stalled", what, f"Raise the tolerance, or leave it out. {advice}")

    def _long_since(self, evaluation: int) -> bool:
        evaluation = max(evaluation, 0)
        return self._run.evaluations - evaluation > max(_PATIENCE, _LONG * evaluation)

    def _is_unbounded_beyond(self, point: Point, games: Tensor, scale: Tensor) -> Tensor:
        """Tell which games have no bound, and no turn in G, farther out on the same ray."""
        run, space, origin = self._run, self._space, self._start.z
        distance = space.spread(space.norms(point.z - origin))
        way = ((point.z - origin) / distance).where(space.spread(games), 0)
        huge = torch.finfo(origin.dtype).max ** _ENDLESS
        endless = space.retract(origin + huge * way)
        games = games & (
            space.norms((endless - origin) / huge / scale) >= space.norms(way / scale) / 2
        )
        if not games.any():
            return games
        beyond = run.look(origin + _BEYOND * distance * way, scale**2)
        # Where G is flat, no digits are at risk.
        is_flat = space.spread(games & (space.norms(beyond.g - point.g) == 0)) & (
            huge > _BEYOND * distance
        )
        if is_flat.any():
            farthest = run.look(endless, scale**2)
            beyond = farthest.where(is_flat & farthest.f.isfinite(), beyond)
        return games & (space.sums(beyond.f * ((beyond.z - origin) / distance)) < 0)

    def _violates_monotonicity(self, first: Point, second: Point) -> Tensor:
        """Tell whether ⟨ΔG, Δz⟩ is negative beyond rounding, which no units can bring about."""
        space, move = self._space, self._run.in_game(second.z) - self._run.in_game(first.z)
        move /= space.spread(space.norms(move))
        size = space.sums((first.g.abs() + second.g.abs()).mul_(move.abs()))
        product = space.sums((second.g - first.g).mul_(move))
        return (product > -math.inf) & (product < -_VIOLATION * size)
