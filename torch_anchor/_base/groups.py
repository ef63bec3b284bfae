"""Checks the dict that a user gives as a parameter group, and makes it the live group."""

import functools
import warnings
from typing import Any

import torch

from .. import constraints
from . import options, shards
from .options import Group


def working_copy(given: Group) -> Group:
    """Copy the user's entries, without those that an earlier optimizer put into this very dict."""
    filled = _filled_in(id(given)) if "format_version" in given else {}
    return {
        name: value
        for name, value in given.items()
        if name not in filled or (filled[name] is not ... and filled[name] is not value)
    }


def refuse_repeats(owner: str, group: Group) -> None:
    """Refuse a parameter that is listed twice. Torch only warns, and then steps it twice."""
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


def adopt(given: Group, group: Group, option_names: list[str]) -> Group:
    """Make the user's dict the group, as torch does, so that later edits to it count.

    A dict that is already another optimizer's group stays so: counters cannot be shared.
    """
    if "format_version" in given:
        return group
    filled = _filled_in(id(given))
    filled.clear()
    for name in group.keys() - given.keys() - {"param_names"}:
        filled[name] = group[name] if name in option_names else ...
    given.clear()
    given.update(group)
    return given


@functools.lru_cache(maxsize=4096)  # a dict can hold no mark of its own, nor be referred to weakly
def _filled_in(identity: int) -> dict[str, Any]:
    """Return what `adopt` added to the dict with this id: options with values, and counters."""
    return {}
