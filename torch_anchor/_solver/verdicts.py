"""Why a run cannot reach its tolerance. Each verdict needs evidence that a slow run lacks."""

import math

import torch
from torch import Tensor

from .moves.rule import Rule
from .run import Point, Run, length

_MOST_FAULTS = 12  # trials that are not finite, without progress between them
_GROWTH = 1e8
_BEYOND = 1e4  # how much farther the probe that confirms a runaway goes
_SUSPICIOUS = 3  # the radius without a solution, in extents, from which a ray is worth following
_PATIENCE = 2000
_ROUNDING_PROBES, _LENGTHENINGS = 3, 8


class Verdicts:
    """Each check ends the run, or returns.

    Attributes:
        scale: Units in which G's Jacobian is of size one, once a move has measured them.
        crooked: Whether a move of the rule has shown that the game is not monotone.
    """

    def __init__(self, run: Run, start: Point) -> None:
        self._run, self.origin = run, start.z
        self._start = start._replace(f=start.g)  # one vector less to keep
        self.scale: Tensor | None = None
        self._far = max(run.space.epsilon**-0.5, 1e4)
        self._faults = self._records = 0
        self.crooked = self._leans = False

    def adopt(self, scale: Tensor, point: Point, leans: bool = False) -> None:
        """Take the units measured at a point, unless it has run away and they with it."""
        self._leans |= leans
        if self._is_near(point):
            self.scale = scale

    def check_faults(self, rule: Rule) -> None:
        """G is not finite, again and again."""
        if len(self._run.history) > self._records:
            self._records, self._faults = len(self._run.history), rule.faults
        if rule.faults - self._faults >= _MOST_FAULTS:
            self.check_growth(rule.point, 1e3)
            self._run.finish(
                "not_finite",
                "G keeps giving NaN or infinity",
                "If it is defined on a part of the space only, add a constraint that says which.",
            )

    def check_growth(self, point: Point, growth: float = _GROWTH) -> None:
        """The residual has exploded, between two points that no monotone game has."""
        if length(point.f) > growth * self._run.size and _against(self._start, point):
            self._run.finish(
                "diverged",
                "The run diverged",
                "The game is far from monotone. Check the signs: G is the gradient for a player "
                "that minimises, and minus the gradient for one that maximises.",
            )

    def note_move(self, before: Point, after: Point) -> None:
        """Remember a sign that the game is not monotone."""
        far_apart = length(after.z - before.z) > self._run.space.epsilon**0.5 * length(after.z)
        self.crooked |= far_apart and _against(before, after)

    def check_distance(self, point: Point) -> float:
        """Every solution lies far beyond what the game's own numbers suggest.

        In a monotone game ⟨F(z), z − z*⟩ >= 0, so the point rules out a ball around the start.
        Returns its radius, as a multiple of `_extent`.
        """
        run, origin, scale = self._run, self.origin, self.scale
        if scale is None or self._leans and self.crooked:
            return 0.0
        way = point.z - origin
        progress = -torch.dot(point.f, way).item()
        radius = progress / (self._extent() * length(point.f * scale) or math.inf)
        if not self._far < radius < math.inf or _against(self._start, point):
            return radius
        if progress > 3 * length(self._error_of(point) * way) and self._leads_on(point, scale):
            run.finish(
                "no_solution",
                "The game seems to have no solution",
                f"If it is monotone, it has none within a distance of "
                f"{progress / length(point.f):.1e}. Look for a player that can gain without "
                "bound, or constraints that contradict each other.",
            )
        return 0.0

    def check_ray(self, point: Point, drift: Tensor) -> Point | None:
        """Look far ahead along a drift. Returns the point there, if it hints at no solution."""
        if self.scale is None or self.crooked or not (moved := length(drift / self.scale)) > 0:
            return None
        distance = self._far * self._extent() / self._run.space.epsilon**0.25
        ahead = point.z + distance * (drift / moved)
        if not ahead.isfinite().all():
            return None
        far = self._run.look(ahead, self.scale**2)
        return far if self.check_distance(far) > _SUSPICIOUS else None

    def check_floor(self, rule: Rule) -> None:
        """The residual is down to the rounding error."""
        run = self._run
        if not run.is_fine:
            return
        best = run.visit(run.best, rule.steps)
        error = self._error_of(best)
        patient = run.evaluations > run.halved_at + max(50, run.halved_at / 2)
        if self._is_within(best, error) or patient and run.residual <= 10 * length(error):
            name = str(run.space.coarsest).removeprefix("torch.")
            advice = "" if name == "float64" else "Use float64 for more digits."
            if run.goal.is_default and self._is_near(best):
                run.finish("converged", f"Converged to the rounding error of {name}", advice)
            what = f"The tolerance is below the rounding error of {name}"
            run.finish("stalled", what, f"Raise the tolerance, or leave it out. {advice}")

    def check_stall(self, rule: Rule) -> None:
        """Nothing has happened for long, and G is rough or the game is not monotone."""
        run = self._run
        if not self._long_since(run.halved_at):
            return
        point = rule.point if self._is_near(rule.point) else run.look(run.best, rule.steps)
        error = self._error_of(point)
        if self._is_near(point):
            rough = run.residual <= 10 * length(error) or self._jumps(point, rule.steps)
        else:
            rough = self._is_within(point, error)
        if rough:
            run.finish(
                "stalled",
                "The residual stopped falling",
                "G changes by as much between neighbouring points. It may be noisy (use "
                "AnchoredPopov with anchor='average'), lose digits (use float64), or jump (give a "
                "kink as a constraint or as a second player).",
            )
        if self.crooked and self._long_since(run.history[-1][0] if run.history else 0):
            run.finish(
                "stalled",
                "The residual stopped falling",
                "The game is not monotone. Check the signs of G, or start elsewhere.",
            )

    def _long_since(self, evaluation: int) -> bool:
        return self._run.evaluations - evaluation > max(_PATIENCE, 3 * evaluation)

    def _is_within(self, point: Point, error: Tensor) -> bool:
        """Entry by entry, so that the error of a large entry cannot excuse a small one."""
        excess = (point.f.abs() - 2 * error).clamp_(min=0)
        return self._run.measure(excess)[0] <= self._run.tolerance

    def _leads_on(self, point: Point, scale: Tensor) -> bool:
        """Whether no bound, and no turn in G, lies farther out on the way to this point."""
        run, origin = self._run, self.origin
        distance = length(point.z - origin)
        way, huge = (point.z - origin) / distance, torch.finfo(origin.dtype).max ** 0.4
        endless = run.space.retract(origin + huge * way)
        if length((endless - origin) / huge / scale) < length(way / scale) / 2:
            return False
        beyond = run.look(origin + _BEYOND * distance * way, scale**2)
        if beyond.g.equal(point.g) and huge > _BEYOND * distance:  # flat, so no digits are at risk
            beyond = run.look(endless, scale**2)
        return bool(torch.dot(beyond.f, (beyond.z - origin) / distance) < 0)

    def _is_near(self, point: Point) -> bool:
        """Far out, the rounding error can hide a residual that would never vanish."""
        if self.scale is None:
            return True
        return length((point.z - self.origin) / self.scale) <= self._far**0.5 * self._extent()

    def _extent(self) -> float:
        """How far away a solution would be if the scaled game were well conditioned."""
        assert self.scale is not None
        z, g, _ = self._start
        return max(length(z / self.scale), length(g * self.scale))

    def _jumps(self, point: Point, steps: Tensor | float) -> bool:
        """Whether G changes by half the residual between neighbours, on the way ahead."""
        run, space, stride = self._run, self._run.space, steps * point.f
        near, at_near, enough = point.z, point.g, run.residual / 2
        for _ in range(_LENGTHENINGS):
            far, stride = space.retract(near - stride), 10 * stride
            at_far = run.evaluate(far)
            if length(at_far - at_near) > enough:
                break
        for _ in range(round(-math.log2(space.epsilon))):
            if not enough < length(at_far - at_near) < math.inf:
                return False
            middle = space.retract(near.lerp(far, 0.5))
            value = run.evaluate(middle)
            if length(value - at_near) > length(at_far - value):
                far, at_far = middle, value
            else:
                near, at_near = middle, value
        return True

    def _error_of(self, point: Point) -> Tensor:
        """How much each entry of G changes with the last digits of z."""
        run, space = self._run, self._run.space
        error, stride = torch.zeros_like(point.g), 2 * space.epsilon
        # Where G adds z to something larger, it takes more than the last digit to change it.
        while not error.any() and stride < space.epsilon**0.25:
            for _ in range(_ROUNDING_PROBES):
                moved = space.retract(point.z.addcmul(point.z, space.noise(), value=stride))
                error = error.maximum((run.evaluate(moved) - point.g).abs_())
            stride *= 30
        return error.nan_to_num_(0, 0).add_(point.g.abs(), alpha=space.epsilon)


def _against(first: Point, second: Point) -> bool:
    """Whether ⟨ΔG, Δz⟩ is negative beyond rounding, which no change of units can bring about."""
    move = second.z - first.z
    move /= length(move) or 1.0
    size = torch.dot(first.g.abs() + second.g.abs(), move.abs()).item()
    return -math.inf < torch.dot(second.g - first.g, move).item() < -1e-3 * size
