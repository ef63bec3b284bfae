"""What G does between neighbouring points: its rounding error, and its jumps."""

import math

import torch
from torch import Tensor

from .games.space import Point
from .run import Run

_PROBES, _WIDENING = 3, 30  # at each stride, and the factor to the next
_REACH = 100  # steps, which the longest stride covers even where z is zero
_LENGTHENINGS, _LENGTHENING = 8, 10  # of a step, until it has crossed a jump
_LAST_HALVINGS = 5  # of the way across it, which must leave it as it is


def rounding_error(run: Run, point: Point, sizes: Tensor, steps: Tensor | float = 0.0) -> Tensor:
    """How much each entry of G changes with the last digits of entries of these sizes."""
    space, (z, g, f) = run.space, point
    error, stride, longest = torch.zeros_like(g), 2 * space.epsilon, space.epsilon**0.25
    sizes = sizes + _REACH / longest * steps * f.abs()
    # Where G adds z to something larger, it takes more than the last digit to change it.
    while stride < longest and (is_unmoved := error == 0).logical_and(f).any():
        for _ in range(_PROBES):
            change = run.evaluate(space.retract(z.addcmul(sizes, space.noise(), value=stride))) - g
            error = error.maximum(change.abs_().where(is_unmoved, 0))
        stride *= _WIDENING
    return error.nan_to_num_(0, 0).add_(g.abs(), alpha=space.epsilon)


def jumps(run: Run, point: Point, steps: Tensor | float) -> Tensor:
    """For each game, whether G changes by half the residual between neighbours on the way ahead."""
    space, stride, enough = run.space, steps * point.f, run.residuals / 2
    near = far = point._replace(f=point.g)

    def at(z: Tensor) -> Point:
        value = run.evaluate(z := space.retract(z))
        return Point(z, value, value)

    def is_large() -> Tensor:
        change = space.norms(far.g - near.g)
        return run.open & (enough < change) & change.isfinite()

    for _ in range(_LENGTHENINGS):
        far, stride = (
            far.where(space.spread(is_large()), at(near.z - stride)),
            _LENGTHENING * stride,
        )
        if is_large().equal(run.open):
            break
    changes = []
    for _ in range(round(-math.log2(space.epsilon))):
        if not is_large().any():
            return is_large()
        changes.append(space.norms(far.g - near.g))
        middle = at(near.z.lerp(far.z, 0.5))
        is_before = space.spread(space.norms(middle.g - near.g) > space.norms(far.g - middle.g))
        near, far = near.where(is_before, middle), middle.where(is_before, far)
    # A steep G still changes less over a shorter way, and a huge one changes by its last digit.
    is_rounding = changes[-1] < space.epsilon**0.5 * space.norms(near.g)
    return is_large() & (changes[-1] > changes[-_LAST_HALVINGS] / 2) & ~is_rounding
