"""The update with two gradients. With the average anchor, whose buffer holds u = z − z̄:

    ẑ  = z + push·u − lr·d(z)
    z⁺ = z − lr·d(ẑ)
    z̄⁺ = z̄ + r·(z⁺ − z̄)

With the others it is EAG, with Adam's direction d for G. The lead is what ẑ adds.
"""

from ..._base.options import Group
from ..._base.scalars import Scalar
from ..core.method import Method
from ..core.progress import Progress
from ..engine.vectors import Vectors
from . import direction
from .average import Average, travel
from .optimistic import move_anchor


def look_ahead(method: Method, v: Vectors, group: Group) -> None:
    """From z to ẑ."""
    if group["anchor"] == "average":
        v.lead.copy_(v.anchor).adam_(direction.gradient(v, group), group["push"], group)
    else:
        v.lead.adam_(direction.gradient(v, group), 0.0, group)
        move_anchor(method, v, group)
        v.weights.lerp_(v.anchor, method.coefficients(group).beta)
    v.weights.add_(v.lead)
    method.project(v, group, 0.0, ahead=True)


def correct(method: Method, v: Vectors, group: Group) -> None:
    """From ẑ to z⁺."""
    gradient = direction.gradient(v, group)
    v.weights.add_(v.lead, -1)
    if group["anchor"] == "average":
        travel(v, group, gradient, push=0.0)
    else:
        v.weights.adam_(gradient, 1 - direction.shrinkage(group), group)
        method.project(v, group, 0.0)


class _BehindTheLead(Average):
    def factors(self, group: Group) -> dict[str, Scalar]:
        now = Progress(group)
        looks_ahead = now.phase == 1 and now.is_training
        return {"anchor": 1.0, "lead": 1.0} if looks_ahead else {"anchor": 1.0}


AVERAGE = _BehindTheLead()
