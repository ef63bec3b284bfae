"""What G does between neighbouring points: its rounding error, and its jumps."""

import math

import torch
from torch import Tensor

from .games.space import Point
from .run import Run

_PROBES, _WIDENING = 3, 30  # of each size, and the factor to the next
_REACH = 10  # steps
_LENGTHENINGS, _LENGTHENING = 8, 10  # of a step, until it has crossed a jump
_LAST_HALVINGS = 5  # of the way across it, which must leave it as it is


def rounding_error(run: Run, point: Point, sizes: Tensor) -> Tensor:
    """Return how much each entry of G changes with the last digits of entries of these sizes."""
    space, error = run.space, torch.zeros_like(point.g)
    probe_size = 2 * space.epsilon
    # Where G adds z to something larger, it takes more than the last digit to change it.
    while probe_size < space.epsilon**0.25 and (error == 0).logical_and(point.f).any():
        error = error.where(error > 0, _response(run, point, probe_size * sizes))
        probe_size *= _WIDENING
    return error.add_(point.g.abs(), alpha=space.epsilon)


def least_change(run: Run, point: Point, step: Tensor) -> Tensor:
    """Return the smallest change of each entry of G that a tiny move leaves as it is."""
    least, share = torch.zeros_like(point.g), run.space.epsilon**0.25
    is_unmoved = (_response(run, point, share * step) == 0) & (point.f != 0)
    while share < _REACH and is_unmoved.any():
        share *= _WIDENING
        least = _response(run, point, share * step * is_unmoved).where(is_unmoved, least)
        is_unmoved &= least == 0
    return least


def jumps(run: Run, point: Point, steps: Tensor | float) -> Tensor:
    """Tell for each game whether G jumps by half the residual somewhere on the way ahead."""
    space, probe_size, enough = run.space, steps * point.f, run.residuals / 2
    near = far = point._replace(f=point.g)

    def at(z: Tensor) -> Point:
        value = run.evaluate(z := space.retract(z))
        return Point(z, value, value)

    def is_large() -> Tensor:
        change = space.norms(far.g - near.g)
        return run.open & (enough < change) & change.isfinite()

    for _ in range(_LENGTHENINGS):
        far, probe_size = (
            far.where(space.spread(is_large()), at(near.z - probe_size)),
            _LENGTHENING * probe_size,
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


def _response(run: Run, point: Point, moves: Tensor) -> Tensor:
    """Return the largest change of each entry of G, in a few random moves of this size."""
    space, most = run.space, torch.zeros_like(point.g)
    for _ in range(_PROBES):
        change = run.evaluate(space.retract(point.z.addcmul(moves, space.noise()))) - point.g
        most = most.maximum(change.abs_().nan_to_num_(0, 0))
    return most
