"""The update with the paper's anchors, or none: anchored Popov, with Adam's direction d for G:

    z⁺ = w − lr·d(ẑ)
    z̄⁺ = z̄ ± γ·d(ẑ)
    w⁺ = z⁺ + β·(z̄⁺ − z⁺)
    ẑ⁺ = w⁺ − lr·d(ẑ)

The weights are ẑ, and the lead is ẑ − w.
"""

from ..._base.options import ANCHOR_SIGN, Group
from ..core.anchors import POSITION
from ..core.method import Method
from ..core.progress import Progress
from ..engine.vectors import Vectors
from . import direction


def advance(method: Method, v: Vectors, group: Group) -> None:
    """From ẑ to ẑ⁺."""
    gradient = direction.gradient(v, group)
    v.weights.add_(v.lead, -1).mul_(1 - direction.shrinkage(group))
    v.lead.adam_(gradient, 0.0, group)
    if Progress(group).age > 0:  # the first gradient is taken at z^0 itself, as in Popov's method
        v.weights.add_(v.lead)
    v.weights.project_(group.get("constraint"), 0.0)
    move_anchor(method, v, group)
    v.weights.lerp_(v.anchor, method.coefficients(group).beta).add_(v.lead)
    method.project(v, group, 0.0, ahead=True)


def move_anchor(method: Method, v: Vectors, group: Group) -> None:
    """z̄ ± γ·d, while the lead is −lr·d. As γ is a multiple of lr, their ratio is that at 1."""
    if group["anchor"] in ANCHOR_SIGN:
        v.anchor.add_(v.lead, -method.coefficients({**group, "lr": 1.0}).gamma)


def to_iterate(method: Method, v: Vectors, group: Group) -> None:
    """Undo the lead, and the pull of the last iteration."""
    beta = POSITION.pull(group, Progress(group).age - 1, method.step_rule(group).offset)
    method._undo_look_ahead(v, group, beta)
