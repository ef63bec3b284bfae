"""Newton's method for small games: measure the whole Jacobian, and solve its model exactly."""

import itertools

import torch
from torch import Tensor

from ..games.space import Space
from ..run import Point, Run, length
from ..verdicts import Verdicts
from .model import Layout, Model

_MOST_ENTRIES = 2048**2  # of the Jacobians of all games together
_FEW = 32  # up to this many variables, a Jacobian costs no more than GMRES would
_CUTS, _CUT = 6, 0.3
_FARTHEST = 100  # the longest move in a curved game, in lengths of the point
_STRIDES = (1.0, 1e4, 1e8)


def small_games(run: Run, point: Point) -> Tensor | None:
    """The places in z of each independent game, or None if their Jacobians are too large."""
    space, count = run.space, len(point.z)
    if space.batch is not None:
        return space.batch if _fit(count, space.batch.shape[1]) else None
    for axis, number in space.batch_candidates() if count > _FEW else ():
        width = count // number
        if _fit(count, width) and _independent(run, point, games := space.games_along(axis)):
            return games
    return torch.arange(count, device=space.device)[None] if _fit(count, count) else None


def _fit(variables: int, width: int) -> bool:
    return variables * width <= _MOST_ENTRIES


def _independent(run: Run, point: Point, games: Tensor) -> bool:
    """Any two games differ in a bit of their numbers, so one probe moves only the one of them."""
    z, g, _ = point
    moved = run.space.retract(z + 0.01 * _inward_direction(run.space, z, _typical(z)))
    numbers = torch.arange(len(games), device=z.device)
    for bit, side in itertools.product(range((len(games) - 1).bit_length()), (0, 1)):
        still = games[(numbers >> bit) % 2 == side].flatten()
        if not run.evaluate(moved.index_put((still,), z[still]))[still].equal(g[still]):
            return False
    return True


class Newton:
    """Each game of a batch keeps or refuses a step by itself.

    Attributes:
        price: The evaluations to spend otherwise first: twice the probes, and the algebra's time.
    """

    def __init__(self, run: Run, verdicts: Verdicts, games: Tensor, z: Tensor) -> None:
        self._run, self._verdicts = run, verdicts
        self._layout = Layout(run.space, games, z)
        (count, width), with_multipliers = games.shape, self._layout.low.shape[1]
        self.price = 0 if width <= _FEW else 2 * width + int(1e-6 * count * with_multipliers**3)
        self._scale = self._steps = torch.ones_like(z)
        self._measured = self._curved = False

    def attempt(self, point: Point) -> Point:
        """Measure Jacobians for as long as each pays for itself. Return the last point kept."""
        worthwhile = 0.1 if self.price else 0.9
        while True:
            point, shares = self._with_one_jacobian(point)
            if not (shares < worthwhile).any():
                return point

    def _with_one_jacobian(self, point: Point) -> tuple[Point, Tensor]:
        """The point reached, and the share of each game's residual that a new Jacobian may cut."""
        layout, epsilon = self._layout, self._run.space.epsilon
        typical = _typical(point.z, self._scale if self._measured else None)
        stride = 0.0 if self._curved else self._straight_stride(point, typical)
        self._measured, self._curved = True, not stride
        jacobian = self._jacobian(point, typical, stride or epsilon ** (1 / 3))
        usable = jacobian.isfinite().flatten(1).all(1)
        jacobian = jacobian.nan_to_num_(0, 0, 0)
        model = Model(layout, jacobian, layout.gather(point.z), layout.gather(point.g))
        del jacobian
        self._scale = layout.scatter(model.scale, point.z)
        self._steps = layout.scatter(model.steps, point.z)
        self._verdicts.adopt(self._scale, point, model.leans)
        going = usable & ~model.repels(epsilon**0.25)
        room = _FARTHEST * (layout.gather(typical) / model.scale).norm(dim=1)
        first = merit = self._merit(point)
        while going.any():
            z, g = layout.gather(point.z), layout.gather(point.g)
            if self._curved:
                goal, _ = model.solution(z, g, epsilon**0.5)
            else:
                goal = model.exact_solution(z, g, epsilon)
            going &= goal.isfinite().all(1)
            goal, share, before = goal.where(going[:, None], z), going.double(), merit
            if self._curved:
                share = share.fmin(room / ((goal - z) / model.scale).norm(dim=1))
            point, merit = self._search(model, point, merit, goal, share[:, None])
            if stride and self._curved:  # G is not affine after all: measure it again, closely
                return point, torch.zeros_like(first)
            going &= merit < 0.7 * before
            if self._curved:
                model.learn(layout.gather(point.z) - z, layout.gather(point.g) - g)
            elif not going.any():  # only the damping has held a game without a solution back
                self._verdicts.check_ray(point, layout.scatter(goal - z, point.z))
        return point, (merit / first).nan_to_num(1) if self._curved else torch.ones_like(first)

    def _search(
        self, model: Model, point: Point, merit: Tensor, goal: Tensor, share: Tensor
    ) -> tuple[Point, Tensor]:
        """Move each game its share of the way to its goal, or less, if that lowers its merit."""
        run, layout = self._run, self._layout
        z, g = layout.gather(point.z), layout.gather(point.g)
        for _ in range(_CUTS if self._curved else 1):
            trial = run.look(layout.scatter(z.lerp(goal, share), point.z), self._steps)
            if not self._curved:
                move, change = layout.gather(trial.z) - z, layout.gather(trial.g) - g
                if not model.foresaw(z, g, move, change, run.space.epsilon**0.5).all():
                    self._curved = True
                    break
            self._verdicts.check_distance(run.offer(trial))
            merits = self._merit(trial)
            better = (merits < merit) & (share[:, 0] > 0)
            kept = layout.scatter(better[:, None].expand_as(z), point.z) > 0
            point = Point(*(new.where(kept, old) for new, old in zip(trial, point, strict=True)))
            merit, share = merits.where(better, merit), share * _CUT * ~better[:, None]
            if not share.any():
                break
        if len(z) > 1 and not trial.z.equal(point.z):  # no evaluation has seen this mixture
            point = run.visit(point.z, self._steps)
        return point, merit

    def _merit(self, point: Point) -> Tensor:
        """The length of each game's proximal step. Unlike the residual it has no jumps."""
        space, steps = self._run.space, self._steps
        step = steps * point.g
        if space.constrained:
            step = point.z - space.prox(point.z - step, steps)
        return self._layout.gather(step / self._scale).norm(dim=1)

    def _straight_stride(self, point: Point, typical: Tensor) -> float:
        """The longest of `_STRIDES` over which G is affine, or zero. Long probes lose no digits."""
        run, space, straight = self._run, self._run.space, 0.0
        direction = _inward_direction(space, point.z, typical)
        for stride in _STRIDES:
            far = space.retract(point.z + stride * direction)
            near = space.retract(point.z.lerp(far, 0.01))
            at_far = run.evaluate(far)
            miss = run.evaluate(near) - point.g.lerp(at_far, 0.01)
            size = length(point.g) + (0.01 + 1 / stride) * length(at_far)
            if not length(miss) <= 100 * space.epsilon * size < torch.inf:
                break
            straight = stride
        return straight

    def _jacobian(self, point: Point, typical: Tensor, stride: float) -> Tensor:
        """One probe for each column, of all games at once. Every probe is feasible."""
        run, space, layout = self._run, self._run.space, self._layout
        base = space.inward(point.z, stride)
        at_base = point.g if torch.equal(base, point.z) else run.evaluate(base)
        moves, lengths = space.nudge(base, stride * typical)
        moved = base + moves
        changes = torch.stack(
            [
                run.evaluate(space.retract(base.index_put((places,), moved[places])))
                for places in layout.games.T
            ],
            dim=1,
        ).sub_(at_base[:, None])
        # What is within the rounding error of G would only mislead the scaling.
        changes.masked_fill_(changes.abs() <= 4 * space.epsilon * at_base.abs()[:, None], 0)
        lengths = layout.gather(lengths)
        return layout.gather(changes).div_(lengths.where(lengths != 0, torch.inf)[:, None])


def _inward_direction(space: Space, z: Tensor, typical: Tensor) -> Tensor:
    """A random move of the typical size, with each entry to the side where it has room."""
    direction = typical * (1.5 + space.noise())
    return direction * space.nudge(z, direction)[0].sign()


def _typical(z: Tensor, scale: Tensor | None = None) -> Tensor:
    """A size for each entry that is not zero."""
    if scale is None or not z.any():
        return z.abs().clamp(min=min(1.0, z.abs().max().item()) or 1.0)
    return z.abs().maximum(scale * (z / scale).abs().mean())
