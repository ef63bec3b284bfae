"""The groups that learn together, and the sample of their weights from which they learn."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import reduce
from itertools import chain
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from ..._core import direction
from ..._core.options import Group
from ..._core.zero import Zero
from ..._engine import jobs, sampling, shards
from ..._engine.buffers import COUNTER, REMAINDER, WIDER, Buffers
from ..._engine.operations import Scalar, beside
from ..._engine.vectors import Vectors

AVERAGE, SAMPLE, CHECKSUM = "average", "sample", "checksum"
"""Entries of a parameter's state."""

PERIOD = 7
"""Steps from one look at the evidence to the next. It is prime to the usual cycles of a loop."""

# A projection moves the weights by no more than the step before it did. The rest is for sampling.
_LARGEST_EDIT = 1.5
# With those of the anchored Adam classes, whose checkpoints load.
_OCCASIONAL = frozenset({"max_exp_avg_sq", "anchor", "slow_anchor", "lead"})


class Sample(NamedTuple):
    """What is remembered of each sampled entry."""

    anchor: Tensor  # where it started, moved along when the weights are replaced
    before: Tensor  # the last step
    after: Tensor
    trend: Tensor  # the rule's own mean of its gradients


def buffers(group: Group) -> Buffers:
    """The tensors that are kept for each parameter, but for its sample."""
    step, *moments = direction.moments(group)
    names = (*moments, step, AVERAGE) if group["average"] else (*moments, step)
    return Buffers(names, (AVERAGE,), _OCCASIONAL)


def players(optimizer: Any, zero: Zero | None) -> list["Player"]:
    """The optimizer's groups, by who they are. Without parameters a group is nobody."""
    members = defaultdict(list)
    wholes = (zero or optimizer).param_groups
    for group, whole in zip(optimizer.param_groups, wholes, strict=True):
        if whole["params"]:
            name, beta1 = str(group.get("player")), float(group["betas"][0])
            members[name, bool(group["maximize"]), beta1].append((group, whole["params"]))
    return [Player(optimizer, zero, *zip(*pairs, strict=True)) for pairs in members.values()]


class Player:
    """Every sum is over all processes, so each rank must make the same calls."""

    def __init__(
        self, optimizer: Any, zero: Zero | None, groups: Sequence[Group], whole: Sequence[Any]
    ) -> None:
        self.groups, self._state, self._zero = groups, optimizer.state, zero
        self._shares: dict[Any, Tensor] = optimizer._shares
        self._whole = whole  # under ZeRO, the parameters of all ranks
        self.all_params: list[Tensor] = [param for params in whole for param in params]
        self.like = beside(self.all_params[0], 0.0)
        self._params: list[Tensor] = []
        self._kinds: list[list[Tensor]] = []  # of one device, dtype and sharding each
        self._entries: list[list[dict[str, Any]]] = []  # their state
        self._views: list[list[list[Tensor]]] = []  # of their weights and remainders

    def held(self, group: Group) -> list[Tensor]:
        """The group's parameters that have state. As in Adam, it comes with the first gradient."""
        return [param for param in group["params"] if COUNTER in self._state.get(param, ())]

    def prepare(self, stepping: bool) -> None:
        """Create the state that is missing, and fit the rest to its parameters."""
        kinds: dict[Any, list[Any]] = defaultdict(list)
        for group in self.groups:
            params = [
                param
                for param in group["params"]
                if (stepping and param.grad is not None) or COUNTER in self._state.get(param, ())
            ]
            for param in params:  # a script may resize Adam's moments, and not know of the average
                if self._state[param].get(AVERAGE, param).shape != param.shape:
                    del self._state[param][AVERAGE]
            by_kind = jobs.sort(params, self._state, buffers(group), with_grad=False)
            for key, rows in by_kind.items():
                kinds[key[:3]] += rows
                for _, _, entry in () if group["average"] else rows:
                    entry.pop(AVERAGE, None)
        self._kinds = [[param for param, _, _ in rows] for rows in kinds.values()]
        self._entries = [[entry for _, _, entry in rows] for rows in kinds.values()]
        self._params = list(chain(*self._kinds))
        self._views = [[sampling.views(params, params)] for params in self._kinds]
        for params, entries, views in zip(self._kinds, self._entries, self._views, strict=True):
            if params[0].dtype in WIDER:
                views.append(sampling.views([entry[REMAINDER] for entry in entries], params))

    def run(self, group: Group, params: list[Tensor], update: Callable[[Vectors], Any]) -> None:
        """Apply ``update`` to some of a group's parameters."""
        update(v := Vectors(group["maximize"]))
        for job in jobs.bind(v.program, params, self._state, buffers(group)):
            job.run()

    def weights(self) -> Tensor:
        """The sampled weights, with what rounding to 16 bits has taken from them."""
        parts = [
            reduce(
                torch.add, [sampling.gather(pieces, params[0]).to(self.like) for pieces in views]
            )
            for params, views in zip(self._kinds, self._views, strict=True)
        ]
        return self._joined(parts)

    def gradient(self) -> Tensor:
        """The sampled gradient, and zero where there is none."""
        return self._gather(
            [[None if p.grad is None else shards.gradient(p) for p in k] for k in self._kinds]
        )

    def buffer(self, name: str) -> Tensor:
        """The sampled entries of a buffer."""
        return self._gather([[entry[name] for entry in entries] for entries in self._entries])

    def steps(self) -> Tensor:
        """The largest of Adam's counters."""
        counts = [torch.stack([entry[COUNTER] for entry in kind]) for kind in self._entries]
        return self._joined([each.to(self.like) for each in counts]).max() if counts else self.like

    def shares(self) -> Tensor:
        """Two rows: for how many weights each sampled entry stands, and for how many vectors."""
        key = (self.like.device, self.like.dtype, *(param.shape for param in self._params))
        if key not in self._shares:
            rows = (
                self._joined([self._spread(count(p), sampling.length(p)) for p in self._params])
                for count in (_real_size, _is_vector)
            )
            self._shares[key] = torch.stack(tuple(rows))
        return self._shares[key]

    def recall(self, weights: Tensor) -> Sample:
        """What is remembered. An entry that is new has always been where it is."""
        tables, start, like = [], 0, self.like
        for param, entry in zip(self._params, chain(*self._entries), strict=True):
            table, length = entry.get(SAMPLE), sampling.length(param)
            if table is None or table.shape != (length, len(Sample._fields)):
                now = weights[start : start + length]
                with torch.inference_mode(False):
                    table = entry[SAMPLE] = torch.stack(Sample(now, now, now, 0 * now), dim=1)
                    # For eval(), but a distributed checkpoint wants all keys at all times.
                    entry[CHECKSUM] = like.new_zeros((), dtype=torch.float32)
            elif table.dtype is not like.dtype or table.device != like.device:
                with torch.inference_mode(False):
                    table = entry[SAMPLE] = table.to(like)
            tables.append(table)
            start += length
        whole = torch.cat(tables) if tables else like.new_zeros(0, len(Sample._fields))
        return Sample(*whole.unbind(1))

    def remember(self, sample: Sample) -> None:
        if tables := [entry[SAMPLE] for entry in chain(*self._entries)]:
            parts = torch.stack(sample, dim=1).split([table.shape[0] for table in tables])
            torch._foreach_copy_(tables, parts)

    def were_replaced(self, weights: Tensor, sample: Sample) -> Tensor:
        """Whether something has moved the weights further than a clamp or a mask would."""
        moves = torch.stack(
            [weights - sample.after, _LARGEST_EDIT * (sample.after - sample.before)]
        )
        # The fourth power lets one small tensor that was reset outweigh the steps of all others.
        edit, step = self.total(moves.square().square().sum(1))
        return ~(edit <= step)  # also for NaN

    def is_due(self) -> Any:
        """Count a step, and tell whether it ends a period: as a bool, or on the device."""
        first = self.groups[0]
        if not first["capturable"]:
            return (first["iteration"] + 1) % PERIOD == 0
        # A CUDA graph replays what it has recorded, so there the device tells the time.
        clock = (self.scalars("clock")[0] + 1) % PERIOD
        self.keep("clock", [clock])
        return clock == 0

    def if_due(self, is_due: Any, new: Sequence[Tensor], old: Sequence[Tensor]) -> Sequence[Tensor]:
        """The new values if `is_due` has said so, and otherwise the old."""
        if isinstance(is_due, bool):
            return new if is_due else old
        return torch.where(is_due, torch.stack(tuple(new)), torch.stack(tuple(old))).unbind()

    def coefficient(self, value: Tensor) -> Scalar:
        """A number where reading it waits for no device, since kernels take numbers faster."""
        is_free = value.is_cpu and not self.groups[0]["capturable"]
        return cast(float, value.tolist()) if is_free else value

    def total(self, values: Tensor) -> Tensor:
        """The sum over ZeRO's ranks. Samples of sharded tensors are whole already."""
        return self._zero.add_up(values) if self._zero else values

    def mean(self, value: Callable[[Group], Any]) -> Tensor:
        """The size of an option, averaged over all weights."""
        if len(self.groups) == 1:
            return beside(self.like, abs(value(self.groups[0])))
        sizes = [sum(map(_trained_size, params)) for params in self._whole]
        parts = (size * abs(value(group)) for size, group in zip(sizes, self.groups, strict=True))
        return beside(self.like, sum(parts) / max(sum(sizes), 1))

    def scalars(self, name: str) -> Sequence[Tensor]:
        """The numbers that the groups keep under this name, on the weights' device."""
        like = self.like
        for group in self.groups:
            kept = group[name]
            if not isinstance(kept, Tensor):
                group[name] = torch.stack([beside(like, value) for value in kept])
            elif kept.dtype is not like.dtype or kept.device != like.device:
                group[name] = kept.to(like)
        return self.groups[0][name].clone().unbind()

    def keep(self, name: str, values: Sequence[Tensor]) -> None:
        """Replace the `scalars` in place, as the replay of a CUDA graph needs."""
        stacked = torch.stack(tuple(values))
        torch._foreach_copy_([group[name] for group in self.groups], [stacked] * len(self.groups))

    def _gather(self, tensors: Sequence[Sequence[Tensor | None]]) -> Tensor:
        parts = [
            sampling.gather(sampling.views(column, params), params[0]).to(self.like)
            for column, params in zip(tensors, self._kinds, strict=True)
        ]
        return self._joined(parts)

    def _spread(self, total: int, length: int) -> Tensor:
        return self.like.new_full((length,), total / max(length, 1))

    def _joined(self, parts: list[Tensor]) -> Tensor:
        return parts[0] if len(parts) == 1 else torch.cat([self.like.new_zeros(0), *parts])


def _real_size(param: Tensor) -> int:
    return param.numel() * (1 + param.is_complex())


def _is_vector(param: Tensor) -> bool:
    """As a bias or a gain is, with whatever axes of length one it needs to broadcast."""
    return sum(size > 1 for size in param.shape) <= 1


def _trained_size(param: Tensor) -> int:
    return 0 if param.grad is None and not param.requires_grad else param.numel()
