"""Interprets the options of torch's Adam, for every class that takes its direction."""

from ..._base.options import Group
from ..._base.scalars import Scalar, step_size_of
from ..engine.vectors import Vector, Vectors


def gradient(v: Vectors, group: Group) -> Vector:
    """Return what goes into the moments: G, with Adam's L2 term."""
    if not group["weight_decay"] or group["decoupled_weight_decay"]:
        return v.grad
    return v.scratch.copy_(v.grad).add_(v.weights, float(group["weight_decay"]))


def shrinkage(group: Group) -> Scalar:
    """Return the share of the weights that decoupled weight decay takes in a step."""
    if not (group["weight_decay"] and group["decoupled_weight_decay"]):
        return 0.0
    return step_size_of(group) * float(group["weight_decay"])
