"""The moves of a trial. With the step τ, the extra stride η, s = τ + η and the residual F:

    w    = z + β·(z̄ − z)
    half = w − (1 − β)·s·G(z)
    z⁺   = w − τ·G(half) − (1 − β)·η·F(z)

The weights rest at z⁺, and the next gradient is the verdict on it. The last accepted point z is
kept in ``iterate``, so that a rejected trial can start again.
"""

from collections.abc import Sequence
from functools import partial

from ..._base.options import Group
from ..core.method import Method, Phase
from ..core.progress import Progress
from ..engine.vectors import Vector, Vectors
from .verdict import Search


def search_of(group: Group) -> Search:
    """A checkpoint has it as a plain tuple."""
    return Search(*group["search"])


def buffers(group: Group) -> tuple[str, ...]:
    """Beside the anchor and the lead."""
    names = ("iterate", "residual", "half_gradient")
    return (*names, "gradient") if group["constraint"] else names


def phases(method: Method) -> Sequence[Phase]:
    """At a restart β is 1: the half point is the iterate, whose gradient is known."""
    if search_of(method.param_groups[0]).clock:
        return partial(_to_half, method), partial(_from_half, method)
    return (partial(_from_restart, method),)


def _to_half(method: Method, v: Vectors, group: Group) -> None:
    search = search_of(group)
    _settle(v, group)
    length = (1 - search.beta) * search.stride
    v.lead.copy_(_gradient(v, group), -length)
    v.weights.lerp_(v.anchor, search.beta).add_(v.lead)
    method.project(v, group, length, ahead=True)


def _from_half(method: Method, v: Vectors, group: Group) -> None:
    search = search_of(group)
    v.half_gradient.copy_(v.grad)
    v.scratch.copy_(v.weights)
    v.weights.add_(v.lead, -1).add_(v.residual, -(1 - search.beta) * search.extra)
    _land(method, v, group, half=v.scratch)


def _from_restart(method: Method, v: Vectors, group: Group) -> None:
    _settle(v, group)
    v.anchor.copy_(v.weights)
    v.half_gradient.copy_(_gradient(v, group))
    _land(method, v, group, half=v.iterate)


def _settle(v: Vectors, group: Group) -> None:
    """Make the last trial the iterate, or go back to the iterate."""
    if not search_of(group).accepted:
        v.weights.copy_(v.iterate)
        return
    v.iterate.copy_(v.weights)
    v.residual.copy_(v.grad)
    if group["constraint"]:
        v.gradient.copy_(v.grad)
        if Progress(group).started:
            v.residual.add_(v.normal)


def _land(method: Method, v: Vectors, group: Group, half: Vector) -> None:
    """Finish the trial, and leave z⁺ − half in the lead for the verdict."""
    step = search_of(group).step
    v.weights.add_(v.half_gradient, -step)
    method.project(v, group, step)
    v.lead.copy_(v.weights).add_(half, -1)


def _gradient(v: Vectors, group: Group) -> Vector:
    """G at the iterate, which is the residual unless a constraint adds its normal."""
    return v.gradient if group["constraint"] else v.residual
