"""Puts the iterate or the anchor into the weights: for a block, or until ``train()``."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from ..._base import writes
from ..._base.buffers import REMAINDER, unrounded
from ..._base.options import Group
from ..._base.shards import local
from ..engine import operations
from ..engine.vectors import Vectors
from . import migration
from .anchors import Offset
from .control import StepControl
from .method import Method
from .progress import AT_ITERATE, Progress
from .sentinel import Sentinel


class Views(Method):
    """The part of `AnchoredOptimizer` that moves the weights outside a step."""

    _step_control_type = StepControl

    def _create_attributes(self) -> None:
        super()._create_attributes()
        self._open_blocks: list[list[tuple[Tensor, Tensor]]] = []
        self._before_and_shown: dict[tuple[Tensor, str], tuple[Tensor, Tensor]] = {}
        self._forms: migration.Forms = {}
        self._writes: Sentinel = Sentinel()
        self._step_control = self._step_control_type()

    def at_iterate(self) -> contextlib.AbstractContextManager[None]:
        """Show the method's iterate z^k in the weights, and restore them bit for bit afterwards.

        While a fresh anchor gradient is awaited, that is z^{k+1}. Inside the block `eval` and
        `train` do nothing, and stepping, restarting, saving, loading and copying are refused.
        """
        return self._showing(anchor=False)

    def at_anchor(self) -> contextlib.AbstractContextManager[None]:
        """Like `at_iterate`, for the anchor. With ``anchor="none"`` it shows the iterate.

        An anchor that reuses the next iteration's first gradient has not yet made that move.
        """
        return self._showing(anchor=True)

    def anchors(self, group: Group) -> list[Tensor]:
        """A copy of the anchor of each of the group's parameters. With none, of the weights."""
        self._catch_up()
        kept = dict(self._open_blocks[0]) if self._open_blocks else {}  # weights that a block hides
        with torch.no_grad():
            return [self._anchor_of(param, group, kept) for param in group["params"]]

    def _is_evaluating(self, group: Group) -> bool:
        return group.get("started") == AT_ITERATE

    def _enter_eval_mode(self) -> None:
        self._catch_up()
        groups = [group for group in self.param_groups if Progress(group).is_training]
        if self._open_blocks or not groups or self._writes.was_loaded(self._zero):
            return
        with self._own_writes():
            for group in groups:
                self._show_iterate(group)

    def _leave_eval_mode(self) -> None:
        if self._open_blocks:
            return
        with self._own_writes():
            for group in filter(self._is_evaluating, self.param_groups):
                Progress(group).started = True
                self._return_to_look_ahead(group)
        self._before_and_shown.clear()
        with torch.no_grad():
            self._writes.end_step(is_edited=True)  # what was loaded in between looks ahead now

    def _show_iterate(self, group: Group) -> None:
        program, params = self._record(self.to_iterate, group), self._looking_ahead(group)
        tensors = self._exact_weights(params if program else [], group)
        # On the host, so that a model that just fits its device can still be validated.
        before = {key: local(t.detach()).to("cpu", copy=True) for key, t in tensors.items()}
        self._run(operations.reversible(program), group, params)
        for key, tensor in tensors.items():
            self._before_and_shown[key] = before[key], local(tensor.detach()).to("cpu", copy=True)
        Progress(group).started = AT_ITERATE

    def _return_to_look_ahead(self, group: Group) -> None:
        untouched = []
        for key, tensor in self._exact_weights(group["params"], group).items():
            now = local(tensor)
            if key in self._before_and_shown:
                before, shown = self._before_and_shown[key]
                if (shown.dtype, shown.shape) == (now.dtype, now.shape):
                    untouched.append((now, before, now.cpu() == shown))
        v = Vectors(maximize=False)
        v.program += operations.inverse(self._record(self.to_iterate, group))
        if v.program:
            v.weights.project_(group.get("constraint"), 0.0)
        self._run(v.program, group, self._looking_ahead(group))
        for now, before, is_same in untouched:
            now.copy_(torch.where(is_same, before, now.cpu()))

    @contextlib.contextmanager
    def _showing(self, anchor: bool) -> Iterator[None]:
        self._catch_up()
        tensors = [
            t for g in self.param_groups for t in self._exact_weights(g["params"], g).values()
        ]
        self._open_blocks.append([(tensor, tensor.detach().clone()) for tensor in tensors])
        is_nested = len(self._open_blocks) > 1
        with writes.uncounted([] if is_nested else self._all_params()):
            try:
                if is_nested:
                    _restore(self._open_blocks[0])
                for group in self.param_groups:
                    if anchor and group["anchor"] != "none" and Progress(group).started:
                        program = self._record(self._anchor_form(group).show, group)
                        self._run(program, group, group["params"])
                    else:
                        self._go_to_iterate(group)
                self._publish()
                yield
            finally:
                _restore(self._open_blocks.pop())
                self._publish()

    def _go_to_iterate(self, group: Group) -> None:
        if Progress(group).is_training:
            self._run(self._record(self.to_iterate, group), group, self._looking_ahead(group))

    def _anchor_of(self, param: Tensor, group: Group, kept: dict[Tensor, Tensor]) -> Tensor:
        if group["anchor"] == "none" or not Progress(group).started:
            return param.detach().clone()
        entry = self._fitted(param, group)
        anchor = entry["anchor"].clone()
        if isinstance(offset := self._anchor_form(group), Offset):
            parts = [local(kept.get(t, t)) for t in self._exact_weights([param], group).values()]
            entries = local(anchor).copy_(unrounded(*parts[::-1]) if parts[1:] else parts[0])
            for name, factor in offset.factors(group).items():
                entries -= local(entry[name]) * torch.as_tensor(factor).to(entries)
        return anchor

    def _looking_ahead(self, group: Group) -> list[Tensor]:
        """The parameters that `to_iterate` is for. Where a frozen one stands is its iterate."""
        idle = self._were_idle(group)
        if self._pauses(group):
            idle = {param for param in idle if not param.requires_grad}
        return [param for param in group["params"] if param not in idle]

    def _exact_weights(self, params: list[Tensor], group: Group) -> dict[tuple[Tensor, str], Any]:
        """The weights, and what rounding to 16 bits has taken from them."""
        tensors = {}
        for param in (param for param in params if not is_lazy(param)):
            tensors[param, "weights"] = param
            if Progress(group).started and param.dtype.itemsize == 2:
                tensors[param, REMAINDER] = self._fitted(param, group)[REMAINDER]
        return tensors

    def _catch_up(self, formats: bool = True) -> None:
        """Take in what has happened to the groups since the last step."""
        self._read_groups()
        migration.update(self, self._forms, formats)
        self._zero.write_groups()

    def _check_call(self, action: str) -> None:
        if self._open_blocks:
            raise RuntimeError(
                f"{action} is not allowed inside at_iterate() or at_anchor(), where the weights "
                "are not the ones that the optimizer continues from. Move it after the block, or "
                "use eval() in its place."
            )


@torch.no_grad()
def _restore(saved: list[tuple[Tensor, Tensor]]) -> None:
    for tensor, value in saved:
        tensor.copy_(value)
