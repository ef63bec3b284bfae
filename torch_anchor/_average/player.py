"""A player: the parameter groups that share one step count and one average of the weights."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from .._base.buffers import COUNTER, refit
from .._base.options import Group
from .._base.scalars import beside
from .numbers import DeviceNumbers
from .probe import Probe

_SCHEDULED = ("lr", "betas")  # Schedulers change them in every step.


def players(optimizer: Any) -> list["Player"]:
    """Partition the parameter groups by their player and ``maximize``. Empty ones are skipped."""
    places = defaultdict(list)
    for place, whole in enumerate(optimizer._whole_groups()):
        if not all(map(is_lazy, whole["params"])):
            group = optimizer.param_groups[place]
            places[str(group.get("player")), bool(group["maximize"])].append(place)
    return [Player(optimizer, members) for members in places.values()]


class Player:
    """Lives for one step or swap. Every sum is over all ranks, so each must make the same calls."""

    def __init__(self, optimizer: Any, places: list[int]) -> None:
        self.optimizer, self.state, self.zero = optimizer, optimizer.state, optimizer._zero
        self.key, wholes = places[0], optimizer._whole_groups()
        self.groups: list[Group] = [optimizer.param_groups[place] for place in places]
        self.whole_groups = [[p for p in wholes[at]["params"] if not is_lazy(p)] for at in places]
        """The parameters of each group. Under ZeRO, they are those of all ranks."""
        self.all_params = [param for params in self.whole_groups for param in params]
        self.like = beside(self.all_params[0], 0.0)
        """A scalar with the device and the dtype of the player's numbers."""
        self.may_read = self.like.is_cpu and not self.groups[0].get("capturable")
        """Whether reading a number waits for no device, and is not baked into a graph."""
        self.memo: dict[Any, Any] = optimizer._memos.setdefault(self.key, {})
        """What is kept from step to step, until the parameters or their state are replaced."""

    def prepare(self, stepping: bool) -> None:
        """Create the state that a step needs, and fit the rest to its parameters."""
        self._rows = [
            (param, group, self.state[param])
            for group in self.groups
            for param in group["params"]
            if (stepping and param.grad is not None) or COUNTER in self.state.get(param, ())
        ]
        if self.memo.get("fitted") != self._fingerprint():
            self.memo.clear()
            for param, group, entry in self._rows:
                is_new = COUNTER not in entry
                refit(param, self.optimizer._declared(param, group), entry)
                if is_new:
                    self.optimizer._step_counts[entry[COUNTER]] = [0]
            self.accept_state()
        # A new probe remembers the weights that it finds, so they must be the training weights.
        averages = any(group["average"] for group in self.groups)
        if averages and "probe" not in self.memo and not self.shows_average():
            entries = {param: entry for param, _, entry in self._rows}
            with torch.inference_mode(False), torch.no_grad():
                self.memo["probe"] = Probe(entries, self.optimizer._probe_key, self.like)
            self.accept_state()

    def shows_average(self) -> bool:
        """Tell whether the player is between ``eval()`` and ``train()``."""
        return any(group["shows_average"] for group in self.groups)

    def accept_state(self) -> None:
        """Take the tensors that are in the state now for those that the `memo` refers to."""
        self.memo["fitted"] = self._fingerprint()

    def held(self, group: Group) -> list[Tensor]:
        """Return the group's parameters that have state, which comes with the first gradient."""
        return [param for param in group["params"] if COUNTER in self.state.get(param, ())]

    def numbers(self) -> Sequence[Any]:
        """Return the steps taken, the steps in the average, and the size of the usual edit."""
        kept = self.groups[0]["averaged"]
        if self.may_read:
            return list(map(float, kept))
        if isinstance(kept, DeviceNumbers):
            return kept.tensor.to(self.like, copy=True).unbind()
        return [beside(self.like, value) for value in kept]

    def keep(self, numbers: Sequence[Any]) -> None:
        """Replace the `numbers`: on a device in place, as the replay of a CUDA graph needs."""
        for group in self.groups:
            old = getattr(group["averaged"], "tensor", None)
            if self.may_read:
                group["averaged"] = tuple(map(float, numbers))
            elif old is not None and (old.device, old.dtype) == (self.like.device, self.like.dtype):
                torch.stack(tuple(numbers), out=old)
            else:
                group["averaged"] = DeviceNumbers(torch.stack(tuple(numbers)))

    def _fingerprint(self) -> list[Any]:
        """Return what changes when state may need a new fit. It keeps no tensor alive."""
        names = [name for name in self.optimizer.defaults if name not in _SCHEDULED]
        values = (group.get(name) for group in self.groups for name in names)
        options = [bool(value) if type(value) is float else id(value) for value in values]
        options += map(self.optimizer._state_outline, self.groups)
        tensors = [
            (id(param), param.dtype, param.device, param.shape, *map(id, entry.values()))
            for param, _, entry in self._rows
        ]
        return [self.like.dtype, self.like.device, len(self.all_params), options, tensors]
