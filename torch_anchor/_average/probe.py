"""Tells a load or a reset of the weights from a loop's own edits, by a few entries of each tensor.

It sees writes through ``.data`` too, and never makes the host wait for a device.
"""

from collections import defaultdict
from collections.abc import Collection
from itertools import chain
from typing import Any

import torch
from torch import Tensor

from .._base import sampling, shards
from .._base.lists import concatenated, integers
from .._base.zero import Zero

_PROJECTION = 1.5  # A clamp moves a weight no further than its step did, and this adds a margin.
_CAST = 2**-8  # A cast to bfloat16 moves a weight by at most this share.
_RECURRING, _FORGETTING = 2.0, 0.993  # the margin on a recurring edit, and its decay in a step
_MANY_ROWS = 4


class Probe:
    """The sampled entries before and after the last step. Each parameter's state has its rows."""

    def __init__(self, entries: dict[Tensor, dict[str, Any]], key: str, like: Tensor) -> None:
        kinds = defaultdict(list)
        for param in entries:
            kinds[param.device, param.dtype, shards.spread(param)].append(param)
        self._kinds, self._like, self._params = kinds.values(), like, [*chain(*kinds.values())]
        self.deferred: list[Tensor] = []
        self._addresses: list[int] | None = None
        self._are_plain = all(type(param) in shards.ORDINARY for param in self._params)
        lengths = list(map(sampling.length, self._params))
        self._table = self.read().unsqueeze(1).repeat(1, 2)  # A new weight has always been here.
        for param, rows in zip(self._params, self._table.split(lengths), strict=False):
            if (old := entries[param].get(key)) is not None and old.shape == rows.shape:
                rows.copy_(rows if old.is_meta else old)
            entries[param][key] = rows
        self._before, self._after = self._table.unbind(1)
        owners = [place for place, length in enumerate(lengths) for _ in range(length)]
        self._owners, self._lengths = (integers(each, like.device) for each in (owners, lengths))
        self._spans_rows = integers(list(map(_spans_rows, self._params)), like.device) > 0

    def read(self, ignored: Collection[Tensor] = ()) -> Tensor:
        """Sample the weights. Infinite ones read as zero, and ``ignored`` ones as unchanged."""
        parts = []
        for params, views in zip(self._kinds, self._current_views(), strict=True):
            part = shards.add_up_shards(torch.cat(views), *shards.spread(params[0]))
            parts.append(part.to(self._like))
        now = concatenated(parts or [self._like.new_zeros(0)]).nan_to_num_(torch.nan, 0, 0)
        if not ignored:
            return now
        flags = now.new_tensor([param in ignored for param in self._params])
        return torch.where(flags[self._owners] > 0, self._after, now)

    def record(self, before: Tensor) -> None:
        """Remember the step that has just been taken from these sampled weights."""
        torch.stack([before, self.read()], dim=1, out=self._table)

    def defer(self, now: Tensor) -> None:
        """Leave a step's sample to a later `compare`, which looks at the largest edit of all."""
        self.deferred.append(torch.cat([self._table, now.unsqueeze(1)], 1))

    def compare(self, now: Tensor, usual: Any, zero: Zero, may_read: bool) -> tuple[Any, Any]:
        """Return whether the weights were replaced, and the new ``usual`` size of an edit.

        Only a tensor in which most entries have jumped counts, so a few rewritten rows do not. The
        jump must also exceed the edits that keep coming, such as the steps of a second optimizer.
        """
        before, after = self._before, self._after
        if self.deferred:
            tables = torch.stack([*self.deferred, torch.stack([before, after, now], 1)])
            edits = tables.diff().select(2, 1).nan_to_num(torch.inf).square().square().sum(1)
            before, after, now = tables.index_select(0, edits.argmax()).squeeze(0).unbind(1)
        if may_read and not zero.outer and now.equal(after):
            return False, _FORGETTING * usual
        edit = (now - after).abs().nan_to_num(torch.inf)
        step = _PROJECTION * (after - before).abs().nan_to_num(0, 0)
        entries = torch.stack([edit > torch.fmax(step, _CAST * now.abs()), edit > 0]).to(now)
        counts = entries.new_zeros(2, len(self._params)).index_add_(1, self._owners, entries)
        jumped, changed = (2 * counts > self._lengths).unbind()
        tensors = torch.stack([jumped & (self._spans_rows | jumped.all()), changed])
        edits = torch.where(tensors.index_select(1, self._owners), edit, 0)
        # The fourth power lets one small tensor that was reset outweigh the steps of all others.
        powers = torch.cat([edits, step.unsqueeze(0)]).square().square().sum(1)
        jump, change, steps = zero.add_up(powers).pow(0.25).unbind()
        limit = steps.clamp(min=_RECURRING * usual)
        usual = change.minimum(limit).nan_to_num(0, 0).clamp(min=_FORGETTING * usual)
        return ((jump > limit).tolist(), usual.tolist()) if may_read else (jump > limit, usual)

    def _current_views(self) -> list[list[Tensor]]:
        """Making views takes longer than reading them, so they are kept while the weights stay."""
        addresses = list(map(Tensor.data_ptr, self._params)) if self._are_plain else None
        if addresses is None or addresses != self._addresses:
            self._addresses = addresses
            self._views = [
                [piece for param in params for piece in sampling.pieces(param.detach())]
                for params in self._kinds
            ]
        return self._views


def _spans_rows(param: Tensor) -> bool:
    """Tell whether the sample stands for the whole tensor, and not for one of its many rows."""
    shape = shards.real_shape(param)
    return not shape or shape[0] < _MANY_ROWS or sampling.line_through(shape).steps[0] > 0
