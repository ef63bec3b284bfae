"""What to change for each fault, in the terms of the optimizer that runs."""

from typing import NamedTuple

from torch.optim import Optimizer

from .._anchored.core.optimizer import AnchoredOptimizer
from .._base.options import Group
from .._soap.optimizer import MinimaxSOAP


class Family(NamedTuple):
    """Optimizers that take the same advice."""

    normalises: bool  # as Adam does, whose steps stay long when a gradient fades
    against_circling: str
    shorten: str = "divide lr by 3 to 10"
    lengthen: str = "multiply lr by 3 to 10"
    against_collapse: str = "add an R1 penalty"


_SWITCH = "use MinimaxSOAP in a GAN, or EAG in a game without noise"
_PENALTY = "add an R1 penalty, or take larger batches"

FAMILIES = {
    "SGD": Family(False, _SWITCH),
    "RMSprop": Family(True, _SWITCH),
    "Adam": Family(
        True,
        "use MinimaxSOAP, or lower betas[0] and raise lr",
        against_collapse="lower betas[0] or add an R1 penalty",
    ),
    "SOAP": Family(
        True,
        _PENALTY,
        "divide step_scale by 3",
        "multiply step_scale by 3, or check that the loop does not lower lr by mistake",
    ),
    "anchored": Family(
        False,
        "give it more iterations, since the anchor damps circling slowly, or restart the anchor",
        "raise lipschitz or lower lr, by a factor of 2 to 4",
        "set restart='adaptive', or estimate lipschitz again at the present weights",
    ),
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
