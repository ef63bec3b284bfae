"""Torch's Adam with checked options, and with checkpoints that go to and from the original."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ... import constraints
from ..._core import capture, direction, groups, options, zero
from ..._core.options import Group
from ..._core.storage import checkpoint
from ..._engine.jobs import sparse_error
from ..._engine.operations import step_size_of
from .player import AVERAGE, CHECKSUM, SAMPLE, buffers

FORMAT_VERSION = 3
_FLAGS = ("average", "capturable")
_SCALARS = ("learned", "averaged", "clock")  # tensors while it trains, and numbers in a checkpoint
_SCHEDULERS_KEYS = ("initial_lr", "max_lr", "min_lr", "max_momentum", "base_momentum", "swa_lr")
_NAME = "MinimaxAdam"


class StoredAdam(torch.optim.Adam):
    """The groups and the state of `MinimaxAdam`, from construction to a checkpoint and back."""

    def __new__(cls, *args: Any, **keywords: Any) -> Any:
        options.check_keywords(cls, keywords)
        return super().__new__(cls)

    def __init__(self, params: ParamsT, **defaults: Any) -> None:
        self._create_attributes()
        self._zero = zero.under_construction()
        torch.optim.Optimizer.__init__(self, params, defaults)

    @torch.compiler.disable
    def add_param_group(self, param_group: Group) -> None:
        """Add a group. It takes on what its player has learned."""
        is_dict = isinstance(param_group, dict)
        super().add_param_group(groups.working_copy(param_group) if is_dict else param_group)
        group, owner = self.param_groups.pop(), type(self).__name__  # back in once nothing can fail
        group.update({name: options.plain(name, group[name]) for name in self._option_names(group)})
        fresh = {**self._fresh(), "first_lr": copy.deepcopy(group["lr"])}
        options.check_keys(owner, group.keys() - fresh.keys(), self.defaults, ())
        groups.refuse_repeats(owner, group)
        lost = [] if "format_version" in group else sorted(group.keys() & fresh.keys())
        group.update(fresh)
        self._check(group)
        options.check_first_lr(owner, group, self.defaults)
        groups.rehearse_constraint(group)
        groups.warn_of_lost_keys(owner, lost)
        self.param_groups.append(groups.adopt(self, param_group, group))

    def state_dict(self) -> dict[str, Any]:
        """The whole state, for this class or torch's. It loads with ``weights_only=True``."""
        saved = super().state_dict()
        for group in saved["param_groups"]:
            group.update({name: tuple(_listed(group[name])) for name in _SCALARS})
            group["saved_at"] = checkpoint.most_steps(_entries(saved, group))
            checkpoint.make_plain(group)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a copy of a checkpoint of any Adam, or refuse it and stay unchanged."""
        checkpoint.load(self, state_dict, StoredAdam._unpack, self._after_load)

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not hasattr(self, "_shares"):
            self._create_attributes()
        super().__setstate__(state)

    def _create_attributes(self) -> None:
        # Containers that are never replaced: Lightning's wrapper would keep an assignment.
        self._zero = None
        self._shares: dict[Any, Tensor] = {}

    def _refuse_bad_step(self) -> None:
        capture.check(self)
        for group in (self._zero or self).param_groups:
            lr = step_size_of(group) if torch.is_tensor(group["lr"]) else group["lr"]
            if not (torch.is_tensor(lr) or (type(lr) is float and math.isfinite(lr))):
                options.check_values(type(self).__name__, group, ["lr"])
            for param in group["params"]:
                if param.grad is not None and param.grad.layout is not torch.strided:
                    raise sparse_error(param.grad)

    def _after_step(self) -> None:
        torch.clear_autocast_cache()  # it would go on serving casts of the old weights
        if self._zero:  # ZeRO does so only after the step's hooks, which may call eval()
            self._zero.write_groups()

    def _after_load(self) -> None:
        self._after_step()

    def _fresh(self) -> Group:
        """What a group holds beside its options, before its first step."""
        return {"method": _NAME, "format_version": FORMAT_VERSION, "iteration": 0, "clock": (0,)}

    def _option_names(self, group: Group) -> list[str]:
        return [name for name in self.defaults if name in group]

    def _check(self, group: Group) -> None:
        options.check_values(type(self).__name__, group, self._option_names(group), _FLAGS)
        options.check_box(group)

    def _unpack(self, saved: dict[str, Any]) -> checkpoint.Unpacked:
        loaded, state = [], {}
        for old, live in zip(saved["param_groups"], self.param_groups, strict=True):
            entries = _entries(saved, old)
            # Torch's Adam keeps our entries, and leaves them behind as it trains on.
            is_ours = old.get("method") == _NAME
            is_current = is_ours and checkpoint.most_steps(entries) <= old.get("saved_at", math.inf)
            group = self._from_ours(old, live) if is_ours else self._from_other(old, live)
            if not is_current:
                group.update(self._fresh())
            self._check(group)
            loaded.append({**group, "params": old["params"]})
            for key, param, entry in zip(old["params"], live["params"], entries, strict=True):
                if entry:
                    needed = buffers(group).names if is_current else direction.moments(group)
                    checkpoint.require(needed, entry, f"the state of parameter {key!r}")
                    state[param] = _copied(param, group, entry, is_current)
        return loaded, state

    def _from_ours(self, old: Group, live: Group) -> Group:
        checkpoint.check_version(old, FORMAT_VERSION)
        checkpoint.require([*self._fresh(), "first_lr"], old, "a parameter group")
        group = {**{name: live[name] for name in self._option_names(live)}, **old}
        group.pop("saved_at", None)
        group.update({name: tuple(_listed(group[name])) for name in (*_SCALARS, "betas")})
        if not callable(group["constraint"]):
            group["constraint"] = constraints.restore(group["constraint"], live["constraint"])
        return {**group, "capturable": live["capturable"]}

    def _from_other(self, old: Group, live: Group) -> Group:
        if "amsgrad" not in old:
            raise ValueError(
                f"The checkpoint was saved by {old.get('method', 'an optimizer that is no Adam')}, "
                f"and {type(self).__name__} takes its own, and those of Adam, AdamW and "
                "AnchoredAdam. Keep the weights, and start a new optimizer."
            )
        theirs = checkpoint.adams_options(old, live)
        if "method" in old:  # an anchored class, whose counters and constraint stay behind
            kept = {*self.defaults, *_SCHEDULERS_KEYS} - {"constraint"}
            theirs = {name: value for name, value in theirs.items() if name in kept}
        return {**live, **theirs}


def _entries(saved: dict[str, Any], group: Group) -> list[dict[str, Any]]:
    return [saved["state"].get(key) or {} for key in group["params"]]


def _listed(values: Any) -> Any:
    return values.tolist() if isinstance(values, Tensor) else values


def _copied(param: Tensor, group: Group, entry: dict[str, Any], is_current: bool) -> dict[str, Any]:
    exact = (SAMPLE, CHECKSUM)  # whose precision is not the parameter's
    dropped = exact if is_current else (*exact, AVERAGE)
    rest = {name: value for name, value in entry.items() if name not in dropped}
    copied = checkpoint.copied(param, buffers(group), rest)
    with torch.inference_mode(False):
        return copied | {
            name: entry[name].clone() for name in exact if is_current and name in entry
        }
