"""The checkpoint format: what is saved, and what a load accepts.

The version and the method's name are entries of every group, because ZeRO and distributed
checkpoints keep nothing but ``state`` and ``param_groups``. Format 2 has the keys of format 1,
because a distributed checkpoint loads only into a template with no key more than it has.
"""

import copy
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

from ... import constraints
from ..._engine.buffers import COUNTER, Buffers, fit, names_for
from .. import options, progress
from ..anchors import Offset
from ..method import Method
from ..options import Group, caller_level, plain
from ..progress import FORMAT_VERSION, Progress

_ADAM_MODES = ("params", "capturable", "differentiable")
_SAME_METHOD = {"AnchoredAdam", "AnchoredAdamW"}

Unpacked = tuple[list[Group], dict[Any, Any]]


def make_plain(group: Group) -> None:
    """Make a group of torch's state dict loadable with ``weights_only=True``."""
    # A scheduler may have put NumPy scalars here since the options were checked.
    group.update({name: plain(name, v) for name, v in group.items() if not isinstance(v, list)})
    if "constraint" in group:
        group["constraint"] = constraints.describe(group["constraint"])


def load(
    optimizer: Any, saved: Any, unpack: Callable[[Any, Any], Unpacked], finish: Callable[[], None]
) -> None:
    """Torch's loader and its hooks, around ``unpack``, which may refuse and changes nothing."""
    if not isinstance(saved, dict):
        raise TypeError(
            f"load_state_dict() got a {type(saved).__name__}. Pass the dict that "
            "state_dict() returned; torch.load() reads it from a file."
        )
    state: dict[Any, Any] = {}

    # The tensors go around torch's loader, which would round them to the parameters' dtype.
    def before(_: Any, given: dict[str, Any]) -> dict[str, Any]:
        _check_outline(optimizer, given)
        groups, entries = unpack(optimizer, given)
        keys = {key for group in given["param_groups"] for key in group["params"]}
        state.update({k: copy.deepcopy(v) for k, v in given["state"].items() if k not in keys})
        state.update(entries)
        return {"state": {}, "param_groups": groups}

    def after(loaded: Any) -> None:
        loaded.state.update(state)
        finish()

    with (
        optimizer.register_load_state_dict_pre_hook(before),
        optimizer.register_load_state_dict_post_hook(after, prepend=True),
    ):
        torch.optim.Optimizer.load_state_dict(optimizer, saved)


def pack(method: Method, state_dict: dict[str, Any]) -> dict[str, Any]:
    """An anchored optimizer's checkpoint, from torch's state dict."""
    for group, live in zip(state_dict["param_groups"], method.param_groups, strict=False):
        make_plain(group)
        steps = _adam_steps(method, live, (method.state.get(p, {}) for p in live["params"]))
        group["idle"] = progress.write_idle(Progress(live).idle, steps)
    return state_dict


def _check_outline(optimizer: torch.optim.Optimizer, saved: dict[str, Any]) -> None:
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


def unpack(method: Method, saved: Any) -> Unpacked:
    """The groups and the parameters' state that ``saved`` stands for."""
    groups, state = [], {}
    for old, live in zip(saved["param_groups"], method.param_groups, strict=True):
        # Distributed checkpoints leave out frozen parameters, and Adam's unused ones.
        entries = [saved["state"].get(key) or {} for key in old["params"]]
        from_adam = "method" not in old and "amsgrad" in old and "amsgrad" in live
        group = (
            _from_adam(old, live, method) if from_adam else _from_ours(old, live, method, entries)
        )
        method.check(group)
        groups.append({**method._step_control.memory(group), **group, "params": old["params"]})
        buffers = method._state_buffers(group)
        needed = method.buffers({**group, **{k: old.get(k) for k in method._optional}})
        for key, param, entry in zip(old["params"], live["params"], entries, strict=True):
            if entry and not from_adam and Progress(group).started:
                require(needed, entry, f"the state of parameter {key!r}")
            state[param] = copied(param, buffers, entry)
    return groups, state


def copied(param: Tensor, buffers: Buffers, entry: dict[str, Any]) -> dict[str, Any]:
    """A copy of a parameter's saved state that fits the parameter."""
    own, fitted = names_for(param.dtype, buffers.names), fit(param, buffers, entry, copy=True)
    return {name: v if name in own else _foreign(v, param) for name, v in fitted.items()}


def adams_options(old: Group, live: Group) -> Group:
    """What carries over from a group that torch's Adam saved."""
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


def _from_adam(old: Group, live: Group, method: Method) -> Group:
    """Adam's options and moments carry over; the anchor starts at the weights."""
    ours = {
        name: value for name, value in live.items() if name not in method._step_control.learned_keys
    }
    fresh = {**progress.at_restart(), "phase": 0, "idle": (), "format_version": FORMAT_VERSION}
    return {**ours, **adams_options(old, live), **fresh}


def _from_ours(old: Group, live: Group, method: Method, entries: list[Any]) -> Group:
    if old.get("method") != live["method"] and {old.get("method"), live["method"]} != _SAME_METHOD:
        source = old.get("method", "an optimizer from outside torch_anchor")
        raise ValueError(
            f"The checkpoint was saved by {source}, and this is {live['method']}. Load it into the "
            "class that saved it, or keep the weights and start a new optimizer. (The Adam "
            "classes also take checkpoints of torch.optim.Adam and AdamW.)"
        )
    check_version(old, FORMAT_VERSION)
    # What the checkpoint cannot know of stays: an optional option, or a wrapper's default.
    added = [n for n in method._option_names(live) if n in method._optional or n not in options.ALL]
    group = {"idle": (), **{name: live[name] for name in added}, **old, "method": live["method"]}
    required = [name for name in method.defaults if name in live]
    require([*required, *method._step_control.counters()], group, "a parameter group")
    for name in {"betas", "growth"} & group.keys():  # some stores hand tuples back as lists
        group[name] = plain(name, group[name])
    if "constraint" in old and not callable(old["constraint"]):
        group["constraint"] = constraints.restore(old["constraint"], live.get("constraint"))
    places, steps = progress.read_idle(group["idle"])
    if _adam_steps(method, group, entries) > steps:
        group.update(progress.at_restart(), phase=0)  # torch's Adam has moved on from this anchor
    return {**group, "idle": places}


def check_version(saved: Group, newest: int) -> None:
    """Refuse a group of a format that this release does not know."""
    if saved.get("format_version") not in range(1, newest + 1):
        raise ValueError(
            f"The checkpoint has format version {saved.get('format_version')!r}, and this "
            f"torch_anchor reads 1 to {newest}. Upgrade torch_anchor to read newer ones."
        )


def _adam_steps(method: Method, group: Group, entries: Iterable[Any]) -> int:
    """The largest of Adam's counters, where an anchor would be left behind as it rises."""
    if group["anchor"] == "none" or isinstance(method._anchor_form(group), Offset):
        return 0
    return most_steps(entries)


def most_steps(entries: Iterable[Any]) -> int:
    """The largest of Adam's counters in the states of some parameters."""
    return max((int(entry.get(COUNTER, 0)) for entry in entries), default=0)


def _foreign(value: Any, param: Tensor) -> Any:
    """A copy of an entry that other code keeps beside ours, placed as torch would place it."""
    if isinstance(value, Tensor):
        dtype = param.dtype if value.is_floating_point() and param.is_floating_point() else None
        return value.detach().to(param.device, dtype, copy=True)
    return copy.deepcopy(value)


def require(names: Any, entries: Any, where: str) -> None:
    """Refuse a checkpoint that lacks one of the names."""
    if missing := [name for name in names if name not in entries]:
        raise ValueError(
            f"The checkpoint is incomplete: {where} lacks {missing}. Load an undamaged one."
        )
