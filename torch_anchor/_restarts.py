"""When ``restart="adaptive"`` starts over."""

import math

from ._options import Group

_SUFFICIENT, _NECESSARY = 0.2, 0.8


def memory() -> Group:
    """What the rule remembers, as entries of every group."""
    return {"first_residual": math.inf, "last_residual": math.inf}


def is_due(group: Group, residual: float) -> bool:
    """Restart once the residual has fallen far, or has fallen some and now rises."""
    first = group["first_residual"]
    return group["age"] > 0 and (
        residual <= _SUFFICIENT * first or group["last_residual"] < residual <= _NECESSARY * first
    )


def period_is_over(group: Group) -> bool:
    """Whether a periodic restart falls at the end of the iteration that has just finished."""
    return isinstance(group["restart"], int) and group["age"] >= group["restart"]
