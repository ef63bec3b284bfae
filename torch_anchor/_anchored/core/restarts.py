"""When an optimizer starts over, and the residual that decides it."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from torch import Tensor

from ..._base import shards
from ..._base.options import Group
from ..._base.zero import Zero
from .progress import Progress

_SUFFICIENT = 0.1  # of the residual at the last restart
_SHORTEST_FORCED = 10  # iterations. Sooner, a restart without progress would only lose the pull.


def is_due(age: int, iteration: int, first_residual: float, residual: float) -> bool:
    """Restart once the residual has fallen tenfold, or the anchor has stood for half the run."""
    fallen = age > 0 and residual <= _SUFFICIENT * first_residual
    return fallen or (age > _SHORTEST_FORCED and 2 * age >= iteration)


def period_ends(group: Group) -> bool:
    """Whether a periodic restart falls at the end of the current iteration."""
    return isinstance(group["restart"], int) and Progress(group).age + 1 >= group["restart"]


def residual(groups: Sequence[Group], state: Mapping[Tensor, Any], zero: Zero) -> float:
    """‖G + n‖ on every rank, where n is the constraints' normal in the last projection."""
    return math.sqrt(zero.norm_squared(_parts(groups, state)))


def _parts(groups: Sequence[Group], state: Mapping[Tensor, Any]) -> Iterator[tuple[Tensor, Tensor]]:
    """One parameter at a time, so that no temporary is as large as the model."""
    for group in groups:
        for param in group["params"]:
            if param.grad is not None:
                part, normal = shards.field(param, group), state[param].get("normal")
                if normal is not None and Progress(group).started:
                    part = part + shards.local(normal).to(part.device)
                yield param, part
