"""EMA of the weights. ``eval()`` swaps it into the model. Loading other weights resets it."""

from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._base import lists, shards
from .._base.buffers import REMAINDER, Buffer, Declaration, exact_weights
from .._base.options import Group
from .._base.scalars import beside, forgetting_rate, larger
from . import checksum
from .player import Player

AVERAGE, CHECKSUM = "average", "checksum"
NOT_SWAPPED = -1  # the checksum of a tensor that eval() has left as it was

_DECAY = 0.999  # for average=True
_WINDOWS = 20  # Until the decay takes over, the average spans a twentieth of the run.
_REPAIR_PERIOD = 50  # steps between two searches for entries that are not finite
_KEPT = {AVERAGE: Buffer(starts_at_weights=True), CHECKSUM: Buffer((), torch.int64)}
_NOT_KEPT = {**_KEPT, AVERAGE: None}


class Blend(NamedTuple):
    """Takes some weights into the average that their state holds."""

    rate: Any  # None for a group without an average
    repairs: bool  # the entries that are not finite

    def apply(self, state: dict[str, Any], weights: Tensor) -> None:
        """Move the average toward the weights."""
        if self.rate is None:
            return
        average, rate = shards.local(state[AVERAGE]), self.rate
        weights = shards.local(weights).to(average.dtype)
        average.lerp_(weights, beside(average, rate) if isinstance(rate, Tensor) else rate)
        if self.repairs:
            average.copy_(finite_or(average, weights))


def declare(group: Group) -> Declaration:
    """Declare a parameter's state. A distributed checkpoint wants the checksum at all times."""
    return _KEPT if group["average"] or group["shows_average"] else _NOT_KEPT


def exists(group: Group) -> bool:
    """Tell whether the group keeps an average that has taken in a step. This reads the device."""
    return bool(group["average"] and float(group["averaged"][1]))


def blender(group: Group, count: Any) -> Blend:
    """Return this step's `Blend`, for an average that holds so many steps."""
    if not group["average"]:
        return Blend(None, False)
    decay = _DECAY if group["average"] == 1 else group["average"]
    rate = larger(forgetting_rate(count, _WINDOWS), 1 - decay)
    # A replayed graph cannot choose its steps.
    return Blend(rate, group.get("capturable") or group["iteration"] % _REPAIR_PERIOD == 0)


def trusted(player: Player, ignored: Collection[Tensor]) -> set[Tensor]:
    """Return the parameters whose average belongs to the weights that the model now holds."""
    probe, usual = player.memo["probe"], player.numbers()[2]
    was_replaced, _ = probe.compare(probe.read(ignored), usual, player.zero, player.may_read)
    # The probe misses an edit of a few entries, or a load of nearly the same weights.
    flags = player.optimizer._writes.unusual(player.key, player.all_params)
    written = player.like.new_tensor(flags)
    for layout in dict.fromkeys(map(shards.spread, player.all_params)):
        written = shards.add_up_shards(written, *layout)
    flags = [count > 0 for count in player.zero.add_up(written).tolist()]
    if was_replaced or 2 * sum(flags) > len(flags):
        return set()
    averaged = {param for group in player.groups if exists(group) for param in player.held(group)}
    return averaged - {p for p, flag in zip(player.all_params, flags, strict=True) if flag}


def swap_in(player: Player, group: Group, params: set[Tensor]) -> None:
    """Let the weights and the average of some parameters trade places, which loses no bit."""
    held = player.held(group)
    shown = [param for param in held if param in params]
    _swap(player, shown, finite_or)
    packed = dict(zip(shown, checksum.checksums(shown), strict=True))
    for run in lists.runs((player.state[param][CHECKSUM], param) for param in held):
        numbers = lists.integers([packed.get(p, NOT_SWAPPED) for _, p in run], run[0][0].device)
        torch._foreach_copy_([kept for kept, _ in run], numbers.unbind())
    group["shows_average"] = True


def swap_out(player: Player, group: Group) -> None:
    """Undo `swap_in`. A tensor that was edited since stays, and its average starts again."""
    shown = swapped(player, group)
    unchanged = checksum.matches(shown)
    _swap(player, [param for param in shown if param in unchanged], lambda kept, _: kept)
    for param in (param for param in shown if param not in unchanged):
        player.state[param][AVERAGE].copy_(param)
    group["shows_average"] = False


def swapped(player: Player, group: Group) -> dict[Tensor, int]:
    """Return the group's parameters that hold their average now, with their checksums."""
    held, packed = player.held(group) if group["shows_average"] else [], dict[Tensor, int]()
    for run in lists.runs((player.state[param][CHECKSUM], param) for param in held):
        kept, params = zip(*run, strict=True)
        packed.update(zip(params, torch.stack(kept).tolist(), strict=True))
    return {param: shown for param, shown in packed.items() if shown != NOT_SWAPPED}


def finite_or(average: Tensor, weights: Tensor) -> Tensor:
    """Return the average, and the weights where an infinite or a NaN weight has spoilt it."""
    return torch.where(average.isfinite(), average, weights)


def _swap(player: Player, params: list[Tensor], choose: Callable[..., Tensor]) -> None:
    pieces = []
    for param, entry in ((param, player.state[param]) for param in params):
        buffers = [entry[name] for name in (AVERAGE, REMAINDER) if name in entry]
        tensors = list(map(shards.local, (param, *buffers)))
        pieces += [[x[rows] if rows else x for x in tensors] for rows in lists.slabs(tensors[0])]
    for run in lists.runs(pieces):
        with (
            lists.as_vectors(zip(*run, strict=True)) as (rounded, kept, *remainder),
            exact_weights(rounded, dict(zip([REMAINDER], remainder, strict=False))) as weights,
        ):
            before = weights.clone()
            weights.copy_(choose(kept, before))
            kept.copy_(before)
