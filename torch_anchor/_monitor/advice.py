"""What to change for each fault, in the terms of the optimizer that runs.

benchmarks/monitor/advice.py follows it. A remedy must help there in three runs of four.
"""

from enum import Enum
from typing import NamedTuple

from torch.optim import Optimizer

from .._anchored.core.optimizer import AnchoredOptimizer
from .._base.options import Group
from .._soap.optimizer import MinimaxSOAP

Remedy = Enum("Remedy", ["SHORTEN", "LENGTHEN", "SWITCH"])

_SWITCH = (
    "start again with MinimaxSOAP, with player='generator' and player='discriminator', or with "
    "python -m torch_anchor before your script"
)


class Family(NamedTuple):
    """Optimizers that take the same advice."""

    normalises: bool  # as Adam does, whose steps stay long when a gradient fades
    option: str = "lr"  # which sets the length of the step
    factor: int = 10  # on that option
    switch: str = _SWITCH

    def words(self, remedy: Remedy, whose: str) -> str:
        """Return the remedy as a phrase, or an empty one if there is none for these optimizers."""
        if remedy is Remedy.SWITCH:
            return self.switch
        verb = "divide" if remedy is Remedy.SHORTEN else "multiply"
        return f"{verb} {self.option} by {self.factor} for {whose}"


FAMILIES = {
    "SGD": Family(False, switch=f"{_SWITCH}. In a game without noise, use FEG"),
    "RMSprop": Family(True),
    "Adam": Family(True),
    "SOAP": Family(True, "step_scale (the launcher's --step-scale)", 3, ""),
    "anchored": Family(False, "lr (which is a share of 1/lipschitz)", 3, ""),
}


def family_of(optimizer: Optimizer, group: Group) -> str:
    """Return the key in `FAMILIES` for one of the optimizer's groups."""
    if isinstance(optimizer, MinimaxSOAP):
        return "SOAP"
    if "betas" in group:
        return "Adam"
    if isinstance(optimizer, AnchoredOptimizer):
        return "anchored"
    return "RMSprop" if "eps" in group else "SGD"
