"""The groups of the anchored optimizers: how they begin, and how they are saved and loaded."""

import warnings
from typing import Any

from torch.nn.parameter import is_lazy

from ..._base import checkpoint, options
from ..._base.checkpoint import Entries
from ..._base.options import Group, TheoryWarning
from . import progress, schedule
from .anchors import Offset
from .progress import FORMAT_VERSION, Progress
from .views import Views

_C0_MARGIN = 1.01  # keeps the default inside the proven range, whatever the rounding
_SAME_METHOD = {"AnchoredAdam", "AnchoredAdamW"}


class Storage(Views):
    """The part of `AnchoredOptimizer` that fills in the base's hooks for groups and checkpoints."""

    def __getstate__(self) -> dict[str, Any]:
        self._check_call("Copying or pickling the optimizer")
        self._catch_up(formats=False)
        return {**super().__getstate__(), "_before_and_shown": self._before_and_shown}

    def _create_attributes(self) -> None:
        super()._create_attributes()
        self._warned: set[str] = set()

    def _own_entries(self, group: Group) -> Group:
        """A group joins at any phase, with an anchor and a k of its own."""
        first = self.param_groups[0] if self.param_groups else {}
        shared: Group = {n: first[n] for n in ("method", "iteration", "phase") if n in first}
        own = {"method": type(self).__name__, "format_version": FORMAT_VERSION}
        return {**self._step_control.counters(), **own, **shared}

    def _fill_in(self, group: Group) -> None:
        implied = {"lr"} if group["lr"] is None and "lipschitz" in group else set()
        options.check_values(group["method"], group, set(self._option_names(group)) - implied)
        options.check_first_lr(group["method"], group, self.defaults)
        self._step_control.complete(self, group)
        self.check(group)
        smallest_c0 = schedule.smallest_c0(self._final_step(group))
        group["c0"] = group["c0"] or _C0_MARGIN * smallest_c0
        for message in schedule.objections(group, self.step_rule(group), smallest_c0):
            if message not in self._warned:
                self._warned.add(message)
                warnings.warn(message, TheoryWarning, stacklevel=options.caller_level())
        self._fit_state(group)

    def _fit_state(self, group: Group) -> None:
        for param in group["params"]:
            if not is_lazy(param):
                self._fitted(param, group)

    def _before_saving(self) -> None:
        self._catch_up(formats=False)  # the weights of a format 1 run may not be loaded yet
        for group in self.param_groups:  # parameters may have been cast, moved or swapped
            self._fit_state(group)

    def _pack_group(self, group: Group, entries: Entries) -> None:
        group["idle"] = progress.write_idle(group["idle"], self._adam_steps(group, entries))

    def _unpack_group(self, old: Group, live: Group, entries: Entries) -> tuple[Group, Entries]:
        from_adam = "method" not in old and "amsgrad" in old and "amsgrad" in live
        group = self._from_adam(old, live) if from_adam else self._from_ours(old, live, entries)
        self.check(group)
        needed = self.buffers({**group, **{name: old.get(name) for name in self._optional}})
        for key, entry in entries.items():
            if entry and Progress(group).started:
                checkpoint.require(needed, entry, f"the state of parameter {key!r}")
        return group, entries

    def _after_load(self) -> None:
        super()._after_load()
        self._before_and_shown.clear()

    def _from_adam(self, old: Group, live: Group) -> Group:
        """Take over Adam's options and moments. The anchor starts at the weights."""
        fresh = {**progress.at_restart(), "phase": 0, "idle": (), "format_version": FORMAT_VERSION}
        return {**live, **checkpoint.adams_options(old, live), **fresh}

    def _from_ours(self, old: Group, live: Group, entries: Entries) -> Group:
        source, owner = old.get("method", "an optimizer from outside torch_anchor"), live["method"]
        if source != owner and {source, owner} != _SAME_METHOD:
            raise ValueError(
                f"The checkpoint was saved by {source}, and this is {owner}. Load it into the "
                "class that saved it, or keep the weights and start a new optimizer. (The Adam "
                "classes also take checkpoints of torch.optim.Adam and AdamW.)"
            )
        checkpoint.check_version(old, FORMAT_VERSION)
        # What the checkpoint cannot know of stays: an optional option, or a wrapper's default.
        added = [n for n in self._option_names(live) if n in self._optional or n not in options.ALL]
        group = {"idle": (), **checkpoint.restored(old, live, added), "method": owner}
        required = [name for name in self.defaults if name in live]
        checkpoint.require([*required, *self._step_control.counters()], group, "a parameter group")
        group["idle"], steps = progress.read_idle(group["idle"])
        if steps < self._adam_steps(group, entries):
            group.update(progress.at_restart(), phase=0)  # torch's Adam has moved on from here
        return group

    def _adam_steps(self, group: Group, entries: Entries) -> int:
        """Return Adam's largest step count, if the anchor would be left behind as that rises."""
        if group["anchor"] == "none" or isinstance(self._anchor_form(group), Offset):
            return 0
        return checkpoint.most_steps(entries)
