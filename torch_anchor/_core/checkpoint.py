"""The checkpoint format: what is saved, and what a load accepts.

The version and the method's name are entries of every group, because ZeRO and distributed
checkpoints keep nothing but ``state`` and ``param_groups``.
"""

import warnings
from typing import Any

import torch
from torch import Tensor

from .. import constraints
from .._engine.buffers import COUNTER, fit
from .options import Group, caller_level, plain

FORMAT_VERSION = 1

_ADAM_MODES = ("params", "capturable", "differentiable")


def pack(state_dict: dict[str, Any]) -> dict[str, Any]:
    """Make torch's state dict loadable with ``weights_only=True``."""
    for group in state_dict["param_groups"]:
        # A scheduler may have put NumPy scalars here since the options were checked.
        group.update({name: plain(name, v) for name, v in group.items() if not isinstance(v, list)})
        if "constraint" in group:
            group["constraint"] = constraints.describe(group["constraint"])
    return state_dict


def unpack(optimizer: Any, saved: Any) -> tuple[list[Group], dict[Tensor, dict[str, Tensor]]]:
    """The groups and the state that ``saved`` stands for. The optimizer is not touched."""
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
    groups, state = [], {}
    for old, live in zip(saved["param_groups"], optimizer.param_groups, strict=True):
        from_adam = "method" not in old and "amsgrad" in old and "amsgrad" in live
        group = _from_adam(old, live) if from_adam else _from_ours(old, live, optimizer)
        optimizer._check(group)
        groups.append({**group, "params": old["params"]})
        names = optimizer.buffers(group)
        for key, param in zip(old["params"], live["params"], strict=True):
            # Distributed checkpoints leave out frozen parameters, and Adam's unused ones.
            entry = dict(saved["state"].get(key) or {})
            if COUNTER in entry:
                entry[COUNTER] = torch.as_tensor(entry[COUNTER])
            if entry and not from_adam:
                _require(names, entry, f"the state of parameter {key!r}")
            state[param] = fit(param, names, entry, copy=True)
    return groups, state


def fresh_counters() -> Group:
    """The counters of a group that has not moved since its last restart."""
    return {"age": 0, "started": False, "decay": 1.0, "c_decay": 1.0}


def _from_adam(old: Group, live: Group) -> Group:
    """Adam's options and moments carry over; the anchor starts at the weights."""
    options = {name: value for name, value in old.items() if name not in _ADAM_MODES}
    options["betas"] = tuple(options["betas"])
    if old["weight_decay"] and not (
        "decoupled_weight_decay" in old or live["decoupled_weight_decay"]
    ):
        warnings.warn(
            "Checkpoints from before torch 2.7 do not say whether they are Adam's or AdamW's. Its "
            "weight decay is taken as Adam's: for AdamW, build this optimizer with "
            "decoupled_weight_decay=True.",
            stacklevel=caller_level(),
        )
    return {**live, **options, **fresh_counters(), "phase": 0, "idle": ()}


def _from_ours(old: Group, live: Group, optimizer: Any) -> Group:
    if old.get("method") != live["method"]:
        source = old.get("method", "an optimizer from outside torch_anchor")
        raise ValueError(
            f"The checkpoint was saved by {source}, and this is {live['method']}. Load it into the "
            "class that saved it, or keep the weights and start a new optimizer. (AnchoredAdam and "
            "AnchoredExtraAdam also take checkpoints of torch.optim.Adam and AdamW.)"
        )
    if old.get("format_version") != FORMAT_VERSION:
        raise ValueError(
            f"The checkpoint has format version {old.get('format_version')!r}, and this "
            f"torch_anchor reads version {FORMAT_VERSION}. Upgrade torch_anchor to read newer ones."
        )
    _require([*optimizer.defaults, *optimizer._counters()], old, "a parameter group")
    # Some stores hand tuples back as lists.
    group = {name: tuple(v) if name in ("betas", "idle") else v for name, v in old.items()}
    if "constraint" in group:
        group["constraint"] = constraints.restore(old["constraint"], live["constraint"])
    return group


def _require(names: Any, entries: Any, where: str) -> None:
    if missing := [name for name in names if name not in entries]:
        raise ValueError(
            f"The checkpoint is incomplete: {where} lacks {missing}. Load an undamaged one."
        )
