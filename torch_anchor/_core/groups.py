"""Turns the dict that a user gives into a complete, checked parameter group."""

import functools
import warnings
from typing import Any

import torch

from .. import constraints
from .._engine import shards
from . import options, schedule
from .method import Method
from .options import Group, TheoryWarning
from .progress import FORMAT_VERSION

_C0_MARGIN = 1.01  # keeps the default inside the proven range, whatever the rounding


def working_copy(given: Group) -> Group:
    """The user's entries, without those that an earlier optimizer put into this very dict."""
    filled = _filled_in(id(given)) if "format_version" in given else {}
    return {
        name: value
        for name, value in given.items()
        if name not in filled or (filled[name] is not ... and filled[name] is not value)
    }


def complete(method: Method, group: Group, warned: set[str]) -> None:
    """Check a group that has torch's defaults, and add the counters and the implied options."""
    first = method.param_groups[0] if method.param_groups else {}
    owner = first.get("method", type(method).__name__)
    counters = {
        **method._step_control.counters(),
        "method": owner,
        "format_version": FORMAT_VERSION,
    }
    counters.update(iteration=first.get("iteration", 0), phase=first.get("phase", 0))
    options.check_keys(owner, group.keys() - counters.keys(), method.defaults, method._optional)
    refuse_repeats(owner, group)
    for name in method._option_names(group):
        group[name] = options.plain(name, group[name])
        if name in method._optional and options.is_unset(group[name]):
            del group[name]
    implied = {"lr"} if group["lr"] is None and "lipschitz" in group else set()
    options.check_values(owner, group, set(method._option_names(group)) - implied)
    options.check_first_lr(owner, group, method.defaults)
    counters.update(method._step_control.memory(group))
    lost = [] if "format_version" in group else sorted(group.keys() & counters.keys())
    group.update(counters)
    method._step_control.complete(method, group)
    method.check(group)
    smallest_c0 = schedule.smallest_c0(method._final_step(group))
    group["c0"] = group["c0"] or _C0_MARGIN * smallest_c0
    rehearse_constraint(group)
    warn_of_lost_keys(owner, lost)
    for message in schedule.objections(group, method.step_rule(group), smallest_c0):
        if message not in warned:
            warned.add(message)
            warnings.warn(message, TheoryWarning, stacklevel=options.caller_level())


def refuse_repeats(owner: str, group: Group) -> None:
    """Torch only warns, and then steps the parameter twice."""
    if len(set(group["params"])) != len(group["params"]):
        raise ValueError(f"{owner} got a parameter twice in one group. List each one once.")


def rehearse_constraint(group: Group) -> None:
    """Try the group's constraint on each parameter that is already whole."""
    for param in group["params"] if group.get("constraint") else ():
        if not (torch.nn.parameter.is_lazy(param) or param.is_meta or shards.is_sharded(param)):
            constraints.rehearse(group["constraint"], param)


def warn_of_lost_keys(owner: str, lost: list[str]) -> None:
    """Tell the user which of their notes in a group have been overwritten."""
    if lost:
        warnings.warn(
            f"{owner} keeps its own values under the group keys {lost}, and has overwritten "
            "yours. Give yours other names.",
            stacklevel=options.caller_level(),
        )


def adopt(method: Any, given: Group, group: Group) -> Group:
    """Make the user's dict the group, as torch does, so that later edits to it count.

    A dict that is already another optimizer's group stays so: counters cannot be shared.
    """
    if "format_version" in given:
        return group
    filled = _filled_in(id(given))
    filled.clear()
    for name in group.keys() - given.keys() - {"param_names"}:
        filled[name] = group[name] if name in method._option_names(group) else ...
    given.clear()
    given.update(group)
    return given


@functools.lru_cache(maxsize=4096)  # a dict can hold no mark of its own, nor be referred to weakly
def _filled_in(identity: int) -> dict[str, Any]:
    """What `adopt` added to the dict with this id: options by their value, and counters."""
    return {}
