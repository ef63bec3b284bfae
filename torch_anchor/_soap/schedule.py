"""The meaning of lr. A trained layer takes it as Adam does, and a fresh one follows its course.

That course is lr over the largest lr of the leading group, so schedules and ratios carry over.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from torch import Tensor

from .._base.options import Group
from .._base.scalars import is_number, larger, smaller, step_size_of
from .layers import is_matrix

NO_LR = 1.0
"""The default lr. It gives a scheduler a number to work on, and is no step in Adam's units."""

_FASTEST = 10  # times the leader's lr. A group beyond that is no part of the same network.
_LONGEST_WARM_UP = 1000  # steps, after which an lr that was given and never came is given up
_ADAMS_LR = 1e-3  # With a step of our own, weight decay takes at most what AdamW's would at this.
_TINY = 1e-30


class Course(NamedTuple):
    """What a group keeps under ``"peak_lr"``, as a plain tuple. Older checkpoints have that key."""

    given: Any
    peak: Any = 0.0
    leads_trained: bool = False
    leads_fresh: bool = False


def course(group: Group) -> Course:
    """Return what is known of a group's lr."""
    return Course(*group["peak_lr"])


def begun(group: Group) -> tuple[Any, ...]:
    """Return the course of a new group."""
    return tuple(Course(abs(step_size_of(group))))


def taken_over(group: Group, live: Group) -> tuple[Any, ...]:
    """Return the course of a group that another optimizer has stepped, in Adam's units."""
    lr = abs(float(group["lr"]))
    # The stored lr may have decayed from the one that is given.
    return tuple(Course(lr, max(lr, float(course(live).given) * has_lr([live]))))


def follow(group: Group) -> None:
    """Record the peak of lr. `OneCycleLR` names its own beforehand."""
    given, peak, *leads = group["peak_lr"]
    peak = larger(larger(peak, abs(step_size_of(group))), abs(group.get("max_lr", 0.0)))
    group["peak_lr"] = given, peak, *leads


def has_lr(groups: Sequence[Group]) -> bool:
    """Tell whether a player's lrs are in Adam's units."""
    return not any(is_number(course(group).given, NO_LR) for group in groups)


def full_lr(group: Group, groups: Sequence[Group], is_fresh: bool, k: Any) -> Any:
    """Return the lr at which a group's fresh or trained layers take their full step."""
    own, leader = _top(group, k), _leader(group, groups, is_fresh)
    return own if leader is None or leader is group else larger(_top(leader, k), own / _FASTEST)


def capped(lr: Any, full: Any) -> Any:
    """Return what stands for lr in the weight decay, for a step that is not in Adam's units."""
    return lr * smaller(1.0, _ADAMS_LR / full)


def elect(groups: Sequence[Group], is_fresh: bool, held: Sequence[Sequence[Tensor]]) -> None:
    """Let the group lead that has ``held`` the most weights of a kind, unless there is a leader."""
    ranks = {
        at: (
            not is_number(_top(groups[at], 1), _TINY),
            sum(p.numel() for p in each if is_matrix(p)),
        )
        for at, each in enumerate(held)
        if each
    }
    for group in (groups[at] for at in sorted(ranks, key=ranks.__getitem__, reverse=True)):
        if _leader(group, groups, is_fresh) is None:
            given, peak, trained, fresh = group["peak_lr"]
            group["peak_lr"] = given, peak, trained or not is_fresh, fresh or is_fresh


def runs_ahead(group: Group, groups: Sequence[Group]) -> bool:
    """Tell whether a group's lr is so far above the leader's that it must have its own reason."""
    leader = _leader(group, groups, True) or group
    return leader is not group and bool(_top(group, 1) > 1.001 * _FASTEST * _top(leader, 1))


def _leader(group: Group, groups: Sequence[Group], is_fresh: bool) -> Group | None:
    """A group with a relative step of its own choice follows no group that has another."""
    peers = (each for each in (group, *groups) if each["relative_step"] == group["relative_step"])
    return next((each for each in peers if each["peak_lr"][2 + is_fresh]), None)


def _top(group: Group, k: Any) -> Any:
    """The lr that was given counts as the peak for as long as a warm-up may still reach it."""
    given, peak, *_ = group["peak_lr"]
    given = 0.0 if "max_lr" in group else given
    if is_number(peak, 0):
        return larger(given, _TINY)
    return larger(larger(peak, _TINY), smaller(given, peak * _LONGEST_WARM_UP / k))
