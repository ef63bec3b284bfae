"""Showing the iterate or the anchor in the weights: for a block, or until ``train()``."""

import contextlib
from collections.abc import Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from .._engine import operations
from .._engine.buffers import REMAINDER, refit
from .._engine.shards import local
from .._engine.vectors import Vectors
from .anchors import Offset
from .loads import Loads
from .method import Method
from .options import Group
from .progress import AT_ITERATE, Progress
from .storage import migration

Self = TypeVar("Self", bound="Views")


class Views(Method):
    """The part of `AnchoredOptimizer` that moves the weights outside a step."""

    def _create_attributes(self) -> None:
        # Containers that are never replaced: Lightning's wrapper would keep an assignment.
        self._open_blocks: list[list[tuple[Tensor, Tensor]]] = []
        self._before_and_shown: dict[tuple[Tensor, str], tuple[Tensor, Tensor]] = {}
        self._forms: migration.Forms = {}
        self._loads = Loads()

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

    @torch.compiler.disable
    def eval(self: Self) -> Self:
        """Show the iterate in the weights until `train` or the next step. Checkpoints hold it.

        Weights that were loaded since the last step stay as they are. They are told from a loop's
        clamp by torch's count of writes, which misses those through ``.data``.
        """
        self._catch_up()
        groups = [group for group in self.param_groups if Progress(group).is_training]
        if self._open_blocks or not groups or self._loads.has_happened(self._zero):
            return self
        for group in groups:
            program, params = self._record(self.to_iterate, group), self._looking_ahead(group)
            tensors = self._exact_weights(params if program else [], group)
            # On the host, so that a model that just fits its device can still be validated.
            before = {key: local(t.detach()).to("cpu", copy=True) for key, t in tensors.items()}
            self._run(operations.reversible(program), group, params)
            for key, tensor in tensors.items():
                shown = local(tensor.detach()).to("cpu", copy=True)
                self._before_and_shown[key] = before[key], shown
            Progress(group).started = AT_ITERATE
        self._publish()
        return self

    @torch.compiler.disable
    def train(self: Self, mode: bool = True) -> Self:
        """Undo `eval`, bit for bit. An entry that was edited in between keeps its edit."""
        if not mode:
            return self.eval()
        if self._zero:
            self._zero.read_groups()
        groups = [group for group in self.param_groups if Progress(group).shows_iterate]
        if self._open_blocks or not groups:
            return self
        for group in groups:
            Progress(group).started = True
            self._return_to_look_ahead(group)
        self._before_and_shown.clear()
        self._publish()
        with torch.no_grad():
            self._loads.end_step(is_edited=True)  # what was loaded in between looks ahead now
        return self

    @torch.no_grad()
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
        with self._loads.ignored([] if is_nested else [self._loads.witness]):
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
        refit(param, self._state_buffers(group), entry := self.state[param])
        anchor = entry["anchor"].clone()
        if isinstance(offset := self._anchor_form(group), Offset):
            parts = self._exact_weights([param], group).values()
            entries = local(anchor).zero_()
            for part in parts:
                entries += local(kept.get(part, part))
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
        for param in params:
            tensors[param, "weights"] = param
            if Progress(group).started and param.dtype.itemsize == 2:
                refit(param, self._state_buffers(group), self.state[param])
                tensors[param, REMAINDER] = self.state[param][REMAINDER]
        return tensors

    def _catch_up(self, formats: bool = True) -> None:
        """Take in what has happened to the groups since the last step."""
        if self._zero:
            self._zero.read_groups()
        migration.update(self, self._forms, formats)
        if self._zero:
            self._zero.write_groups()

    def _publish(self) -> None:
        """Make what was changed outside a step what the next forward pass and step see."""
        torch.clear_autocast_cache()
        if self._zero:
            self._zero.write_groups()
            self._zero.broadcast_weights()

    def _refuse_in_block(self, action: str) -> None:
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
