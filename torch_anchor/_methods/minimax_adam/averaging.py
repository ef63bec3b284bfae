"""A moving average of the weights, which ``eval()`` shows and a load does not outlive."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from ..._core import sequences
from ..._core.options import Group
from ..._core.writes import Writes
from ..._engine import shards
from ..._engine.operations import Scalar
from ..._engine.vectors import Vectors
from .player import CHECKSUM, PERIOD, Player, players
from .storage import StoredAdam

Self = TypeVar("Self", bound="AveragedAdam")

_WINDOWS, _LONGEST_WINDOW = 20, 1000  # it spans a twentieth of the run, up to so many steps
_PRIME = 16_777_213  # the largest that single precision holds
_BITS = {2: torch.int16, 4: torch.int32, 8: torch.int64}


class AveragedAdam(StoredAdam):
    """In `eval` the weights and the average trade places, which loses no bit."""

    @torch.compiler.disable
    @torch.no_grad()
    def eval(self: Self) -> Self:
        """Show the averaged weights until `train` or the next step. Checkpoints hold them.

        Weights that were loaded or reset since the last step stay as they are.
        """
        with self._own_writes() as everyone:
            for player in everyone:
                groups = [g for g in player.groups if g["average"] and not g["shows_average"]]
                for group in groups if groups and self._has_average(player) else ():
                    player.run(group, player.held(group), _swap)
                    group["shows_average"] = True
                    for param in player.held(group):
                        self.state[param][CHECKSUM] = self._checksum(param)
        return self

    @torch.compiler.disable
    def train(self: Self, mode: bool = True) -> Self:
        """Undo `eval`, bit for bit. A tensor that was edited in between stays as it is."""
        if not mode:
            return self.eval()
        if self._zero:
            self._zero.read_groups()
        if not any(group["shows_average"] for group in self.param_groups):
            return self
        with torch.no_grad(), self._own_writes() as everyone:
            for player, group in ((p, g) for p in everyone for g in p.groups if g["shows_average"]):
                held, shown = player.held(group), {**group, "average": True}
                edited = {p for p in held if self._checksum(p) != self.state[p][CHECKSUM].cpu()}
                player.run(shown, list(edited), lambda v: v.average.copy_(v.weights))
                player.run(shown, [param for param in held if param not in edited], _swap)
                group["shows_average"] = False
        return self

    def _average(self, player: Player, is_due: Any, were_replaced: Tensor) -> None:
        """Take in the weights that a step starts from, since the loop may have clamped them."""
        count = player.scalars("averaged")[0].masked_fill(were_replaced, 0)
        if is_due is not False:
            rate = is_due * sequences.averaging(count, _WINDOWS).clamp(PERIOD / _LONGEST_WINDOW)
            count, blend = count + is_due, partial(_blend, player.coefficient(rate))
            for group in (group for group in player.groups if group["average"]):
                player.run(group, player.held(group), blend)
        player.keep("averaged", [count])

    def _has_average(self, player: Player) -> bool:
        """Whether there is one, and it belongs to the weights that the model now holds."""
        if not float(player.groups[0]["averaged"][0]):
            return False
        player.prepare(stepping=False)
        weights = player.weights()
        were_replaced = player.were_replaced(weights, player.recall(weights))
        # The sample misses an edit of a few entries, or a load of nearly the same weights.
        is_unusual = self._writes.are_unusual(player.all_params)
        return not (were_replaced or player.total(player.like + is_unusual))

    @contextlib.contextmanager
    def _own_writes(self) -> Iterator[list[Player]]:
        if self._zero:
            self._zero.read_groups()
        everyone = players(self, self._zero)
        with self._writes.ignored([player.all_params for player in everyone]):
            yield everyone
            self._after_step()
            if self._zero:
                self._zero.broadcast_weights()

    @torch.inference_mode(False)
    def _checksum(self, param: Tensor) -> Tensor:
        """Of the bits, and so the same on any device and for any sharding."""
        entries = shards.local(param.detach())
        bits = entries.view(_BITS[entries.dtype.itemsize]).long()
        (total,) = shards.total([(param, [(bits % _PRIME).sum()])], 1)
        return torch.tensor(total % _PRIME, dtype=torch.float32, device="cpu")

    def _fresh(self) -> Group:
        return {**super()._fresh(), "averaged": (0,), "shows_average": False}

    def _create_attributes(self) -> None:
        super()._create_attributes()
        self._writes = Writes()

    def _after_load(self) -> None:
        super()._after_load()
        self._writes.forget()


def _blend(rate: Scalar, v: Vectors) -> None:
    if isinstance(rate, Tensor):  # `lerp_` would scale both, and round weights that stand still
        v.average.add_(v.scratch.difference_(v.weights, v.average), rate)
    else:
        v.average.lerp_(v.weights, rate)


def _swap(v: Vectors) -> None:
    v.scratch.copy_(v.weights)
    v.weights.copy_(v.average)
    v.average.copy_(v.scratch)
