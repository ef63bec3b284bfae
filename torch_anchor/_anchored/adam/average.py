"""The update with an average anchor. With δ = −lr·d, for Adam's direction d:

    z⁺ = z + δ        z̄⁺ = z̄ + r·(z⁺ − z̄)        ẑ⁺ = z⁺ + push·(z⁺ − z̄⁺)

Only the weights ẑ and the offset u = z − z̄ are kept. In those it takes three moves:

    z̄  = ẑ − (1 + push)·u
    u⁺ = (1 − r)·(u + δ)
    ẑ⁺ = z̄ + r/(1 − r)·u⁺ + (1 + push)·u⁺

The buffer holds (1 + push)·u, which is ẑ − z̄.
"""

from ..._base.options import Group
from ..._base.scalars import Scalar, forgetting_rate, is_number
from ..core.anchors import Offset
from ..core.progress import Progress
from ..engine.vectors import Vector, Vectors
from . import direction

_FORGETTING = 4  # a network leaves its start far behind, so its averages forget that like k^−4


def travel(v: Vectors, group: Group, gradient: Vector, push: float) -> None:
    """The three moves."""
    unit, units = 1 / (1 + push), 1 + push  # u over the buffer, and its inverse
    keep = 1 - _rate(group)
    held = keep or 1.0  # at r = 1 the buffer holds u + δ until the anchor has taken it in
    to_weights, to_new_anchor = unit + push * unit, unit * ((1 - keep) / held)
    shrinkage, constraint = units * direction.shrinkage(group), group.get("constraint")

    v.weights.add_(v.anchor, -to_weights)

    if is_number(shrinkage, 0):
        v.anchor.adam_(gradient, held, group, held * units)
    else:  # δ includes the decay of ẑ, which is z̄ and the offset
        v.anchor.adam_(gradient, held * (1 - shrinkage * to_weights), group, held * units)
        v.anchor.add_(v.weights, -held * shrinkage)

    if not constraint:
        v.weights.add_(v.anchor, to_new_anchor + to_weights if keep else to_new_anchor)
    else:  # with z̄⁺ and ẑ⁺ in the box, so is the iterate between them
        v.scratch.copy_(v.weights.add_(v.anchor, to_new_anchor).project_(constraint, 0.0))
        if keep:
            v.weights.add_(v.anchor, to_weights).project_(constraint, 0.0)
            v.anchor.difference_(v.weights, v.scratch).mul_(1 / to_weights)
    if not keep:
        v.anchor.zero_()


class Average(Offset):
    """An anchor that `travel` moves."""

    def averaging(self, group: Group) -> float:
        return _rate(group)


class _Pushed(Average):
    """The weights stand push·u ahead of the iterate."""

    def factors(self, group: Group) -> dict[str, Scalar]:
        unit = 1 / (1 + group["push"])
        return {"anchor": unit if Progress(group).shows_iterate else (1 + group["push"]) * unit}


PUSHED = _Pushed()


def to_iterate(v: Vectors, group: Group) -> None:
    """From ẑ to z."""
    push = group["push"]
    v.weights.add_(v.anchor, -push * (1 / (1 + push))).project_(group.get("constraint"), 0.0)


def _rate(group: Group) -> float:
    """r. A network keeps travelling, so its average has to follow and cannot be a long one."""
    return max(group["average_rate"], forgetting_rate(Progress(group).age, _FORGETTING))
