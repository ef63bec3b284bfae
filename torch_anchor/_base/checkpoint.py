"""Saves and loads checkpoints around torch's own methods, for every family of optimizers.

The version and the method's name are entries of every group, because ZeRO and distributed
checkpoints keep nothing but ``state`` and ``param_groups``. A later format avoids new keys,
because by default a distributed checkpoint loads only into a template with no key more.
"""

import copy
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from .. import constraints
from .buffers import COUNTER, Declaration, fit
from .options import Group, caller_level, plain

_ADAM_MODES = ("params", "capturable", "differentiable")

Entries = dict[Any, dict[str, Any]]
"""The state of each of a group's parameters, by its key in the checkpoint."""

Unpacked = tuple[list[Group], dict[Any, Any]]


def entries(saved: dict[str, Any], group: Group) -> Entries:
    """Collect a group's state. A checkpoint may leave out frozen and unused parameters."""
    return {key: saved["state"].get(key) or {} for key in group["params"]}


def make_portable(saved: dict[str, Any], group: Group) -> None:
    """Make a group of a state dict fit for ``weights_only=True``, and for torch's Adam."""
    # A scheduler may have put NumPy scalars here since the options were checked.
    group.update({name: plain(name, v) for name, v in group.items() if not isinstance(v, list)})
    if "constraint" in group:
        group["constraint"] = constraints.describe(group["constraint"])
    # Adam would leave its counters on the device, and read each of them twice in every step.
    for key, entry in entries(saved, group).items():
        if torch.is_tensor(entry.get(COUNTER)) and not (
            group.get("fused") or group.get("capturable")
        ):
            saved["state"][key] = {**entry, COUNTER: entry[COUNTER].cpu()}


def restored(old: Group, live: Group, unknown: Iterable[str]) -> Group:
    """Return a stored group of ours, with the live value of each ``unknown`` option it lacks."""
    group = {**{name: live[name] for name in unknown}, **old}
    if "betas" in group:  # some stores hand tuples back as lists
        group["betas"] = plain("betas", group["betas"])
    if "constraint" in old and not callable(old["constraint"]):
        group["constraint"] = constraints.restore(old["constraint"], live.get("constraint"))
    return group


def load(
    optimizer: Any, saved: Any, unpack: Callable[[Any], Unpacked], finish: Callable[[], None]
) -> None:
    """Run torch's loader and its hooks around ``unpack``, which may refuse and changes nothing."""
    if not isinstance(saved, dict):
        raise TypeError(
            f"load_state_dict() got a {type(saved).__name__}. Pass the dict that "
            "state_dict() returned; torch.load() reads it from a file."
        )
    state: dict[Any, Any] = {}

    # The tensors go around torch's loader, which would round them to the parameters' dtype.
    def before(_: Any, given: dict[str, Any]) -> dict[str, Any]:
        check_outline(optimizer, given)
        groups, own = unpack(given)
        keys = {key for group in given["param_groups"] for key in group["params"]}
        state.update({k: copy.deepcopy(v) for k, v in given["state"].items() if k not in keys})
        state.update(own)
        return {"state": {}, "param_groups": groups}

    def after(loaded: Any) -> None:
        loaded.state.update(state)
        finish()

    with (
        optimizer.register_load_state_dict_pre_hook(before),
        optimizer.register_load_state_dict_post_hook(after, prepend=True),
    ):
        torch.optim.Optimizer.load_state_dict(optimizer, saved)


def check_outline(optimizer: torch.optim.Optimizer, saved: dict[str, Any]) -> None:
    """Refuse a dict that is no checkpoint of groups like the optimizer's."""
    if not {"state", "param_groups"} <= saved.keys():
        raise ValueError(
            f"An optimizer's checkpoint has 'state' and 'param_groups', but this has the keys "
            f"{list(saved)[:6]}. Pass what optimizer.state_dict() returned."
        )
    sizes = [len(group["params"]) for group in saved["param_groups"]]
    live_sizes = [len(group["params"]) for group in optimizer.param_groups]
    if sizes != live_sizes:
        raise ValueError(
            f"The checkpoint has groups of {sizes} parameters, and the optimizer {live_sizes}. "
            "Build it with the model and the groups that were saved."
        )


def copied(param: Tensor, declared: Declaration, entry: dict[str, Any]) -> dict[str, Any]:
    """Copy a parameter's saved state into the declared dtypes, on the parameter's device."""
    fitted = fit(param, declared, entry, copy=True)
    return {name: v if name in declared else _foreign(v, param) for name, v in fitted.items()}


def adams_buffers(group: Group) -> tuple[str, ...]:
    """Return the names of Adam's buffers."""
    names = ("step", "exp_avg", "exp_avg_sq")
    return (*names, "max_exp_avg_sq") if group["amsgrad"] else names


def adams_options(old: Group, live: Group) -> Group:
    """Return what carries over from a group that torch's Adam saved."""
    if old["weight_decay"] and not (
        "decoupled_weight_decay" in old or live["decoupled_weight_decay"]
    ):
        warnings.warn(
            "Checkpoints from before torch 2.7 do not say whether they are Adam's or AdamW's. Its "
            "weight decay is taken as Adam's: for AdamW, build this optimizer with "
            "decoupled_weight_decay=True.",
            stacklevel=caller_level(),
        )
    theirs = {name: value for name, value in old.items() if name not in _ADAM_MODES}
    return {**theirs, "betas": plain("betas", old["betas"])}


def check_version(saved: Group, newest: int) -> None:
    """Refuse a group of a format that this release does not know."""
    if saved.get("format_version") not in range(1, newest + 1):
        raise ValueError(
            f"The checkpoint has format version {saved.get('format_version')!r}, and this "
            f"torch_anchor reads 1 to {newest}. Upgrade torch_anchor to read newer ones."
        )


def most_steps(states: Entries) -> int:
    """Return the largest of the parameters' step counts."""
    return max((int(entry.get(COUNTER, 0)) for entry in states.values()), default=0)


def _foreign(value: Any, param: Tensor) -> Any:
    """Copy an entry that other code keeps beside ours, and place it as torch would."""
    if isinstance(value, Tensor):
        dtype = param.dtype if value.is_floating_point() and param.is_floating_point() else None
        return value.detach().to(param.device, dtype, copy=True)
    return copy.deepcopy(value)


def require(names: Any, found: Any, where: str) -> None:
    """Refuse a checkpoint that lacks one of the names."""
    if missing := [name for name in names if name not in found]:
        raise ValueError(
            f"The checkpoint is incomplete: {where} lacks {missing}. Load an undamaged one."
        )
