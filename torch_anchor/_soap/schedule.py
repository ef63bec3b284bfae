"""Turns a group's lr into the factor on each weight's direction."""

import warnings
from typing import Any

from .._base.options import Group, caller_level
from .._base.scalars import larger, step_size_of

PLACEHOLDER_LR = 1.0
"""What a group holds where no lr was given, so that a scheduler has a number to work on."""

_ADAMS_LR = 1e-3  # With the relative step, weight decay takes at most what AdamW's would at this.
_OWN_UNITS = 0.02  # An lr that jumps from the placeholder to below this was meant for Adam.
_LONGEST_WARM_UP = 1000  # steps that a scheduler may stay below that without a warning


class Placeholder(float):
    """The default lr of an optimizer that was given none. It stays one through ``**defaults``."""


def follow(group: Group) -> None:
    """Record the peak of lr."""
    lr = step_size_of(group)
    announced = [group[name] for name in ("initial_lr", "max_lr") if name in group]
    if group["relative_step"] and isinstance(lr, float):
        _notice_own_units(group, lr, is_scheduled=bool(announced))
    for value in (lr, *announced):
        group["peak_lr"] = larger(group["peak_lr"], abs(value))


def share(group: Group) -> Any:
    """Return lr as a share of its peak."""
    return step_size_of(group) / larger(group["peak_lr"], 1e-30)


def shrinkage(group: Group) -> Any:
    """Return the share of the weights that decoupled weight decay takes in a step."""
    if not group["relative_step"]:
        return step_size_of(group) * group["weight_decay"]
    return -larger(-group["peak_lr"], -_ADAMS_LR) * share(group) * group["weight_decay"]


def _notice_own_units(group: Group, lr: float, is_scheduled: bool) -> None:
    """Warn of an lr that was meant for Adam, and would count as a share of the placeholder."""
    if lr >= _OWN_UNITS:
        group["at_placeholder"] &= lr == PLACEHOLDER_LR
    elif lr > 0 and group["at_placeholder"]:
        if not is_scheduled:
            group.update(peak_lr=lr, at_placeholder=False)
            effect = "It now takes that for the full relative step, and follows lr from there"
        elif group["peak_lr"] != PLACEHOLDER_LR or group["iteration"] % _LONGEST_WARM_UP:
            return
        else:
            effect = (
                f"A scheduler began at {PLACEHOLDER_LR}, so the step has {lr:.2g} of its length"
            )
        warnings.warn(
            f"MinimaxSOAP was built without an lr, and its group now has lr={lr:.3g}. {effect}. To "
            "be explicit, give it your loop's largest lr together with relative_step=True.",
            stacklevel=caller_level(),
        )
