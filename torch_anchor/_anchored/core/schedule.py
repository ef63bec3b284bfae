"""From a group's options and counters to the scalars of its iteration."""

import math

from torch import Tensor

from ..._base.options import ANCHOR_SIGN, Group
from ..._base.scalars import step_size_of
from . import sequences
from .anchors import Anchor
from .progress import Progress
from .sequences import Coefficients, StepRule

_ROUNDING = 1 + 1e-12  # lets lr = 1/R pass where 1/R is the limit


def complete(group: Group, rule: StepRule) -> None:
    """Let ``lr`` and ``lipschitz`` imply each other, and remember the step before any scheduler."""
    if "lipschitz" in group:
        if not group["lr"] and not (group["lr"] is None and group["lipschitz"]):
            raise ValueError(
                f"{group['method']} got lr={group['lr']} and lipschitz={group['lipschitz']}. Give "
                "the Lipschitz constant R of the operator, or a first step size above zero. For a "
                "warm-up from zero, use a scheduler."
            )
        ratio = rule.best / math.sqrt(group["condition_number"])
        if group["lr"] is None:
            group["lr"] = ratio / group["lipschitz"]
        elif group["lipschitz"] is None:
            group["lipschitz"] = ratio / float(group["lr"])
    lr = step_size_of(group)
    # Without R, only a moving anchor needs the number, and is worth a read from the device.
    is_unused = isinstance(lr, Tensor) and "lipschitz" not in group
    is_unused = is_unused and group["anchor"] not in ANCHOR_SIGN
    Progress(group).nominal_lr = 1.0 if is_unused else abs(float(lr)) or 1.0
    if _scaled_step(group, rule) >= sequences.LARGEST_DECAYING_STEP:
        limit = sequences.LARGEST_DECAYING_STEP / (rule.decay * group["lipschitz"])
        raise ValueError(
            f"{group['method']} got lr={group['lr']} with lipschitz={group['lipschitz']}. From "
            f"lr={limit:.4g} on, its recurrence makes the next step size zero or negative. Lower "
            "lr, or leave it out."
        )


def final_step(group: Group, rule: StepRule) -> float:
    """α_∞, the limit of the step size under the method's own decay."""
    return Progress(group).nominal_lr * sequences.step_limit(_scaled_step(group, rule))


def smallest_c0(step: float) -> float:
    """The least c_0 with c_∞ · ``step`` >= 1, as the moving anchor's theorems need."""
    return 1 / (sequences.C_LIMIT * step)


def objections(group: Group, rule: StepRule, least_c0: float) -> list[str]:
    """The ways in which the group's settings leave the proven range."""
    if not group.get("lipschitz"):
        return []
    found, lr = [], Progress(group).nominal_lr
    largest = rule.proven / (group["lipschitz"] * math.sqrt(group["condition_number"]))
    if lr > largest * _ROUNDING:
        found.append(
            f"{group['method']} got lr={lr:.4g}, and is proven to converge for "
            f"0 < lr < {largest:.4g} at lipschitz={group['lipschitz']:.4g}. "
            "Lower lr, or leave it out."
        )
    if group["anchor"] in ANCHOR_SIGN and group["c0"] < least_c0:
        found.append(
            f"{group['method']} got c0={group['c0']:.4g}, and every proof for a moving anchor "
            f"needs c0 >= {least_c0:.4g}. Raise c0, or leave it out."
        )
    return found


def coefficients(group: Group, rule: StepRule, anchor: Anchor) -> Coefficients:
    """The scalars of the group's current iteration."""
    now, lr, gamma = Progress(group), step_size_of(group), 0.0
    k, c = now.age, group["c0"] * now.c_decay
    if group["anchor"] in ANCHOR_SIGN:
        # γ is a step size too, so it follows the scheduler: at lr = 0 the anchor stands still.
        scale = ANCHOR_SIGN[group["anchor"]] * lr / now.nominal_lr
        gamma = scale * sequences.gamma(k, rule.offset, c, group["condition_number"])
    beta = anchor.pull(group, k, rule.offset)
    return Coefficients(lr * now.decay, beta, gamma, c, anchor.averaging(group))


def advanced(group: Group, rule: StepRule) -> Group:
    """The counters one iteration later."""
    now = Progress(group)
    k, decay = now.age, now.decay
    return {
        "age": k + 1,
        "decay": decay * sequences.step_factor(_scaled_step(group, rule) * decay, k),
        "c_decay": now.c_decay * sequences.c_factor(k),
    }


def _scaled_step(group: Group, rule: StepRule) -> float:
    """α_0·R of the decay's recurrence. Zero where the step is constant."""
    if not rule.decay or group["anchor"] == "none":
        return 0.0
    return rule.decay * Progress(group).nominal_lr * group["lipschitz"]
