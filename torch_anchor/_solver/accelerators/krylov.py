"""Newton's method on the present face of the constraints, with GMRES on differences of G.

At each milestone the step is tried, and GMRES goes on with the same basis for as long as G does
what the model predicts. So a linear game needs no restart, and a curved one no forcing term.
"""

from collections.abc import Callable

from torch import Tensor

from ..base_iteration import BaseIteration
from ..games.space import Point, length
from ..newton.pattern import has_unstable_eigenvalue
from ..run import Run
from .gmres import basis_size, gmres

_CUTS, _CUT = 3, 0.3  # of the line search
_FARTHEST = 1e4  # the longest move, in lengths of the point
_LEAST, _LEAST_ON_A_FACE = 120, 20  # evaluations. A face is seldom the last one.
_FEWEST_VECTORS = 10  # with fewer, GMRES gains nothing on the base iteration
_CHEAP_BASIS = 1 << 17  # entries against which to orthogonalise in the time of a trial
_SHARE_OF_RUN = 8  # the evaluations so far, over those of an allowance
_NO_GAIN = 0.95  # of the residual
_MARGIN = 0.3  # of the tolerance, at which GMRES aims
_TRUST = 3  # the residual over the model's, up to which the model holds
_ON_THE_FACE = 0.01  # of a probe: a move that is short enough to stay there


def has_room(variables: int) -> bool:
    """Tell whether GMRES may keep enough vectors to be of use."""
    return basis_size(variables) >= min(variables, _FEWEST_VECTORS)


def newton_krylov(run: Run, base: BaseIteration) -> Point:
    """Return the best point found. Each halving of the residual earns more evaluations."""
    point, residual, variables = base.point, base.norm(base.point.f), len(base.point.z)
    least = _LEAST_ON_A_FACE if run.space.constrained else _LEAST
    allowance = max(least, min(run.evaluations // _SHARE_OF_RUN, 2 * _CHEAP_BASIS // variables))
    level, deadline = residual, run.evaluations + allowance
    while run.evaluations < deadline:
        most = min(deadline - run.evaluations, basis_size(variables))
        point = _newton_step(run, base, point, most)
        before, residual = residual, base.norm(point.f)
        if residual <= level / 2:
            level, deadline = residual, run.evaluations + allowance
        elif residual > _NO_GAIN * before:
            break
    return point


def _newton_step(run: Run, base: BaseIteration, point: Point, most: int) -> Point:
    """GMRES goes on for as long as G does what its linear model predicts."""
    space, steps = run.space, base.steps
    best, first = point, base.norm(point.f)
    if (
        space.constrained
    ):  # a step of the base iteration frees the entries that should leave their bounds
        point = run.offer(run.step(point.z - steps * point.g, steps))
    scale = 1.0 if base.metric is None else base.metric.sqrt()
    size = max(base.distance(point.z), base.search.step * base.norm(point.g))
    probe, step = space.epsilon ** (1 / 3) * size, base.search.step
    along_face = _face(run, point, steps, scale, probe)

    def multiply(direction: Tensor) -> Tensor:
        moved = space.retract(point.z + probe * scale * direction)
        image = (run.evaluate(moved) - point.g).mul_(scale * (step / probe))
        return direction + along_face(image - direction) if space.constrained else image

    least, enough = first, max(_MARGIN * run.share_wanted(point), space.epsilon)
    for estimate in gmres(multiply, along_face(-step * scale * point.f), most, enough):
        if estimate.share > _NO_GAIN or has_unstable_eigenvalue(
            estimate.projection[None], space.epsilon**0.25
        ):
            break
        share = min(1.0, _FARTHEST * size / length(estimate.solution))
        for _ in range(1 + _CUTS * (least == first)):
            trial = run.visit(point.z + share * scale * estimate.solution, steps)
            residual = base.norm(trial.f)
            if residual < least:
                best, least = trial, residual
                break
            share *= _CUT
        if not residual <= _TRUST * estimate.share * first or share < 1:
            break
    return best


def _face(
    run: Run, point: Point, steps: Tensor | float, scale: Tensor | float, probe: float
) -> Callable[[Tensor], Tensor]:
    """Return the derivative of the prox at the point: for a polyhedron, the map onto its face."""
    if not run.space.constrained:
        return lambda direction: direction
    u = point.z + steps * (point.f - point.g)
    centre = run.space.prox(u, steps)

    def derivative(direction: Tensor) -> Tensor:
        factor = scale * (_ON_THE_FACE * probe / (length(direction) or 1.0))
        return (run.space.prox(u + factor * direction, steps) - centre) / factor

    return derivative
