"""The base of every optimizer: groups, checks, checkpoints, and the protocol of eval and train."""

import contextlib
import copy
import math
import weakref
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim.optimizer import ParamsT

from .. import _stored
from . import capture, checkpoint, groups, options, writes, zero
from .buffers import Declaration
from .options import Group

Self = TypeVar("Self", bound="BaseOptimizer")

# The optimizers in eval mode, oldest first. Those that share weights leave it in reverse order.
_evaluating: "weakref.WeakKeyDictionary[BaseOptimizer, None]" = weakref.WeakKeyDictionary()


class BaseOptimizer(torch.optim.Optimizer):
    """A family of optimizers fills in the hooks that stand at the end."""

    _optional: Mapping[str, Any] = {}
    """Options that a group holds only if they differ from these, so that it keeps its old keys."""

    _takes_any_key = False
    """Whether a group may hold a key that looks like a misspelt option, as in torch."""

    _writes: writes.Writes

    def __new__(cls, *args: Any, **keywords: Any) -> Any:
        options.check_keywords(cls, keywords)
        return super().__new__(cls)

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        self._create_attributes()
        zero.await_wrapper()
        torch.optim.Optimizer.__init__(self, params, defaults)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Consume the gradient in ``.grad``, and leave the weights where the next one is needed.

        ``closure`` is called once, first, and its result is returned. A parameter without a
        gradient takes no step, and with no gradient at all nothing happens.
        """
        loss = None
        if closure is not None:
            self.train()
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            self._consume_gradient()
        return loss

    @torch.compiler.disable
    def eval(self: Self) -> Self:
        """Put the weights to validate and ship into the model, until `train` or the next step.

        They are the moving average, or the iterate of an anchored method. A checkpoint holds them.
        Weights that were loaded since the last step stay as they are.
        """
        self._read_groups()
        self._enter_eval_mode()
        self._note_mode()
        return self

    @torch.compiler.disable
    def train(self: Self, mode: bool = True) -> Self:
        """Undo `eval` bit for bit, also another optimizer's on the same weights. Edits are kept."""
        if not mode:
            return self.eval()
        self._read_groups()
        self._note_mode()
        for optimizer in reversed(self._evaluating_with()):
            # A new optimizer takes over the weights that an old one shows, as for a fine-tuning.
            if self.param_groups[0]["iteration"] or optimizer is zero.innermost(self):
                optimizer._leave_eval_mode()
            del _evaluating[optimizer]
        return self

    @torch.compiler.disable
    def add_param_group(self, param_group: Group) -> None:
        """Add a group of parameters, at any time."""
        self._check_call("add_param_group()")
        is_dict = isinstance(param_group, dict)
        super().add_param_group(groups.working_copy(param_group) if is_dict else param_group)
        group = self.param_groups.pop()  # it goes back in once nothing can fail
        self._complete(group, checks_keys=not self._takes_any_key)
        self.param_groups.append(groups.adopt(param_group, group, self._option_names(group)))

    def state_dict(self) -> dict[str, Any]:
        """Return the whole state, in a form that loads with ``weights_only=True``."""
        self._check_call("state_dict()")
        self._read_groups()
        self._before_saving()
        saved = super().state_dict()
        for group in saved["param_groups"]:
            self._pack_group(group, checkpoint.entries(saved, group))
            checkpoint.make_portable(saved, group)
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a copy of a checkpoint, or refuse it and stay unchanged.

        As in torch, the saved options replace the live ones. ``average`` and ``constraint`` stay as
        you gave them if the checkpoint does not have them.
        """
        self._check_call("load_state_dict()")
        self._read_groups()
        checkpoint.load(self, state_dict, self._unpack, self._after_load)

    def __setstate__(self, state: dict[str, Any]) -> None:
        known = "differentiable" in state.get("defaults", getattr(self, "defaults", ()))
        if not hasattr(self, "_zero"):
            self._create_attributes()
        torch.optim.Optimizer.__setstate__(self, state)
        if not known:  # torch adds it to every optimizer that it loads
            self.defaults.pop("differentiable")
        if "defaults" in state and any(map(_stored.is_old, self.param_groups)):  # a pickle
            self.defaults = _stored.defaults(self.defaults, self.param_groups[0])
            saved = torch.optim.Optimizer.state_dict(self)
            self.param_groups = [self.defaults | _stored.options(g) for g in self.param_groups]
            self.load_state_dict(saved)
        self._note_mode()

    def _wrapped_by(self, outer: Any) -> None:
        """Work inside a ZeroRedundancyOptimizer, which would load checkpoints without a call."""
        self._zero, load = zero.Zero(outer), outer.load_state_dict

        def load_state_dict(state_dict: dict[str, Any]) -> None:
            self._read_groups()
            checkpoint.check_outline(outer, state_dict)
            loaded, entries = self._converted(state_dict, outer.param_groups)
            self.state.clear()
            load({"state": entries, "param_groups": loaded})
            self._after_load()

        outer.load_state_dict = load_state_dict

    def _create_attributes(self) -> None:
        # Containers that are never replaced: Lightning's wrapper would keep an assignment.
        self._zero = zero.Zero()

    def _whole_groups(self) -> list[Group]:
        return self._zero.whole(self.param_groups)

    def _all_params(self) -> list[Tensor]:
        return [p for group in self._whole_groups() for p in group["params"] if not is_lazy(p)]

    def _option_names(self, group: Group) -> list[str]:
        return [name for name in dict.fromkeys((*self.defaults, *self._optional)) if name in group]

    def _complete(self, group: Group, checks_keys: bool) -> None:
        """Check a group that has the defaults, and add the optimizer's own entries."""
        owner = type(self).__name__
        for name in self._option_names(group):
            group[name] = options.plain(name, group[name])
            if name in self._optional and group[name] in (None, self._optional[name]):
                del group[name]
        own = self._own_entries(group)
        if checks_keys:
            options.check_keys(owner, group.keys() - own.keys(), self.defaults, self._optional)
        groups.refuse_repeats(owner, group)
        lost = [] if "format_version" in group else sorted(group.keys() & own.keys())
        group.update(own)
        options.check_values(owner, group, {"constraint"} & group.keys())
        groups.rehearse_constraint(group)
        self._fill_in(group)
        groups.warn_of_lost_keys(owner, lost)

    def _read_groups(self) -> None:
        """Take in what ZeRO has changed, and groups that were appended to the list by hand."""
        self._zero.read_groups()
        for group in self.param_groups:
            if "format_version" not in group:
                self._complete(whole := {**self.defaults, **group}, checks_keys=False)
                group.update(whole)
                for name in group.keys() - whole.keys():  # optional ones that are not set
                    del group[name]

    def _check_step(self) -> None:
        self._check_call("step()")
        self._read_groups()
        capture.check(self)
        for group in self.param_groups:
            lr = group["lr"]
            is_captured = group.get("capturable") and isinstance(lr, Tensor)
            if not (is_captured or (type(lr) is float and math.isfinite(lr))):
                options.check_values(type(self).__name__, group, ["lr"])

    def _publish(self, broadcast: bool = True) -> None:
        """Make the new weights and groups what the next forward pass and step see."""
        torch.clear_autocast_cache()  # it would go on serving casts of the old weights
        self._zero.write_groups()  # ZeRO does so only after a step's hooks, which may call eval()
        if broadcast:
            self._zero.broadcast_weights()

    @contextlib.contextmanager
    def _own_writes(self) -> Iterator[None]:
        """Enclose a change of the weights outside a step, which no optimizer takes for an edit."""
        with torch.no_grad(), writes.uncounted(self._all_params()):
            yield
            self._publish()

    def _is_in_eval_mode(self) -> bool:
        return any(map(self._is_evaluating, self.param_groups))

    def _note_mode(self) -> None:
        if self._is_in_eval_mode():
            _evaluating.setdefault(zero.innermost(self))
        elif _evaluating:
            _evaluating.pop(zero.innermost(self), None)

    def _evaluating_with(self) -> list["BaseOptimizer"]:
        """Return the optimizers in eval mode that hold one of our parameters, oldest first."""
        mine = set(self._all_params()) if _evaluating else set()
        return [other for other in _evaluating if not mine.isdisjoint(other._all_params())]

    def _converted(self, saved: dict[str, Any], wholes: list[Group]) -> checkpoint.Unpacked:
        """Return the groups, and the state by its saved keys, in today's format. It may refuse."""
        loaded, state = [], {}
        for old, live, whole in zip(saved["param_groups"], self.param_groups, wholes, strict=True):
            group, entries = _stored.upgraded(old, checkpoint.entries(saved, old), whole["params"])
            group, entries = self._unpack_group(group, live | {"params": whole["params"]}, entries)
            loaded.append({**group, "params": old["params"]})
            state.update(entries)
        return loaded, state

    def _unpack(self, saved: dict[str, Any]) -> checkpoint.Unpacked:
        (loaded, entries), state = self._converted(saved, self.param_groups), {}
        for group, live in zip(loaded, self.param_groups, strict=True):
            for key, param in zip(group["params"], live["params"], strict=True):
                if key in entries and is_lazy(param):
                    state[param] = copy.deepcopy(entries[key])
                elif key in entries:
                    declared = self._declared(param, group)
                    state[param] = checkpoint.copied(param, declared, entries[key])
        return loaded, state

    def _after_load(self) -> None:
        self._writes.forget()
        self._publish(broadcast=False)

    # The hooks.

    def _consume_gradient(self) -> None:
        """Take the step, after `_check_step`."""
        raise NotImplementedError

    def _own_entries(self, group: Group) -> Group:
        """Return what a new group holds beside its options."""
        raise NotImplementedError

    def _fill_in(self, group: Group) -> None:
        """Check a new group's options, and add those that follow from others."""
        raise NotImplementedError

    def _declared(self, param: Tensor, group: Group) -> Declaration:
        """Declare the whole state of a parameter."""
        raise NotImplementedError

    def _is_evaluating(self, group: Group) -> bool:
        raise NotImplementedError

    def _enter_eval_mode(self) -> None:
        raise NotImplementedError

    def _leave_eval_mode(self) -> None:
        raise NotImplementedError

    def _pack_group(self, group: Group, entries: checkpoint.Entries) -> None:
        """Turn a copy of a live group into the stored format."""
        raise NotImplementedError

    def _unpack_group(
        self, old: Group, live: Group, entries: checkpoint.Entries
    ) -> tuple[Group, checkpoint.Entries]:
        """Return the group and the states that a stored group stands for, or refuse it."""
        raise NotImplementedError

    def _before_saving(self) -> None:
        """Bring the state up to date."""

    def _check_call(self, action: str) -> None:
        """Raise if the optimizer cannot take this call now."""
