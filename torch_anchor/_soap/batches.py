"""Sorts layers into batches, which work out the numbers of all their layers at once."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._average.ema import Blend
from .._base import shards
from .._base.buffers import COUNTER
from .._base.lists import block_size, count_step, runs, slabs
from .._base.scalars import beside
from . import rule, stacks
from .layers import SCALES, Held, default_rms, joined
from .packs import Pack, order_in_a_pack
from .parts import Names, Numbers, Part, Single
from .sharded import ByRows, Gathered


class Step(NamedTuple):
    """What changes from one step to the next, beside the tensors."""

    pace: rule.Pace
    blend: Blend
    ends_period: Any  # of `rule.PERIOD` steps. A graph has a tensor for it.
    may_read: bool  # from the device, without a wait

    def apart(self, like: Tensor) -> tuple["Step", Tensor]:
        """Take out the numbers that change, onto a tensor's device. Then one graph serves all."""
        pace, (rate, _), ends_period, _ = self
        numbers = pace.lr, pace.share, pace.shrinkage, 0 if rate is None else rate, ends_period
        return self.given([0] * 5), torch.stack([beside(like, each) for each in numbers])

    def given(self, numbers: Sequence[Any]) -> "Step":
        """Put in the numbers that `apart` takes out."""
        lr, share, shrinkage, rate, ends_period = numbers
        pace = self.pace._replace(lr=lr, share=share, shrinkage=shrinkage)
        return Step(
            pace, Blend(None if self.blend.rate is None else rate, True), ends_period, False
        )


class Batch:
    """Layers that step together. They have one dtype and device, and have taken as many steps."""

    is_fresh = True
    power: Tensor  # the mean square of each layer's last gradient
    numbers: Numbers  # of the last step

    def __init__(self, layers: list[Held], steps: int, names: Names, stay_whole: bool) -> None:
        self.steps, self.parts = [steps], list[Part]()
        packs, singles = _sorted(layers, stay_whole)
        layers = []
        for run in packs + [[layer] for layer in singles]:
            self.parts.append(_part(run, len(layers), names, stay_whole))
            layers += run
        self.params, entries, _ = map(list, zip(*layers, strict=True))
        self.counters = [entry[COUNTER] for entry in entries]
        self.scales = joined(entries, SCALES).view(len(entries), -1)
        self._stacks = [stack for part in self.parts for stack in part.stacks]
        shapes = map(shards.real_shape, self.params)
        constants = [(max(1, math.prod(shape)), default_rms(shape)) for shape in shapes]
        self._entries, self._default_rms = (
            torch.tensor(constants, dtype=self.scales.dtype, device="cpu").to(self.scales).unbind(1)
        )
        earlier = self.scales.select(1, 3)
        self._earlier_steps = earlier.maximum(-1 - earlier)

    def begin(self, first_rms: list[Tensor]) -> None:
        """Measure the layers that are new. The device tells which, so that nothing waits."""
        _, _, size, _, first = self.scales.unbind(1)
        is_new = size == 0
        first.copy_(torch.where(is_new, torch.stack(first_rms), first))
        size.copy_(torch.where(is_new, rule.size_of(first, first, self._default_rms)[0], size))
        for stack in self._stacks:
            stack.begin(is_new)

    def advance(self) -> None:
        """Count a step, on the host and on the device."""
        self.steps[0] += 1
        count_step(self.counters)

    def measure(self, gradients: list[Tensor], step: Step, eps: float) -> Numbers:
        """Return each layer's numbers for this step."""
        pace, _, ends_period, may_read = step
        age, mean_variance, size, _, first = self.scales.unbind(1)
        self.power = self._mean_squares(gradients)
        counts, rate = rule.count(self.power, age, mean_variance, pace.betas[1])
        k = age + self._earlier_steps
        numbers = {"counts": counts, "k": k, "rate": rate, "size": size}
        if ends_period is not False:
            now = self._mean_squares(self.params).sqrt_().nan_to_num_(0, 0)
            new_size, growth, numbers["stride"] = rule.size_of(first, now, self._default_rms)
            size.lerp_(new_size, counts * ends_period)
            numbers["growth"] = growth * ends_period
        numbers["floor"] = rule.floor(mean_variance, eps)
        numbers["length"] = rule.step_length(counts, age, k, size, pace)
        table = torch.stack(list(numbers.values()))
        self.numbers = Numbers(list(numbers), table, may_read and all(counts.tolist()))
        return self.numbers

    def observe(self, gradients: list[Tensor]) -> None:
        """Add the step's gradients to the covariances."""
        for stack in self._stacks:
            stack.forget(self.numbers.counts)
        for part in (part for part in self.parts if part.stacks):
            part.observe(gradients, self.numbers)

    def refresh(self, agree: Callable[[Tensor], None]) -> None:
        """Move the bases, and carry the variances along."""
        overlaps = iter(stacks.refresh(self._stacks, agree))
        for part in (part for part in self.parts if part.stacks):
            part.carry(list(islice(overlaps, len(part.stacks))))

    def _mean_squares(self, tensors: Sequence[Tensor]) -> Tensor:
        parts, dtype = list(map(shards.local, tensors)), self.scales.dtype
        if parts[0].is_cpu and parts[0].dtype is not dtype:  # A norm would first make a copy.
            parts = [_norms_of_slabs(part, dtype) for part in parts]
        squares = torch.stack(torch._foreach_norm(parts, 2, dtype)).square_()
        return shards.add_up_shards(squares, *shards.spread(self.params[0])).div_(self._entries)


def plan(layers: list[Held], steps: int, names: Names, stay_whole: bool) -> list[Batch]:
    """Sort layers that have taken as many steps into batches."""
    kinds = defaultdict(list)
    for layer in layers:
        kinds[layer.param.device, layer.param.dtype, shards.spread(layer.param)].append(layer)
    return [Batch(kind, steps, names, stay_whole) for kind in kinds.values()]


def _sorted(layers: list[Held], stay_whole: bool) -> tuple[list[list[Held]], list[Held]]:
    """Return the layers of each pack, and those that are alone."""
    small, singles = list[Held](), list[Held]()
    for layer in layers:
        param = layer.param
        is_plain = not (stay_whole or shards.is_sharded(param) or param.is_complex())
        # A pack costs copies, and saves launches, which weigh more on an accelerator.
        is_small = 0 < param.numel() <= block_size(param) // (4 if param.is_cpu else 2)
        (small if is_plain and is_small else singles).append(layer)
    return runs(sorted(small, key=order_in_a_pack)), singles


def _part(run: list[Held], first: int, names: Names, stays_whole: bool) -> Part:
    if run[1:]:
        return Pack(run, first, names)
    (layer,) = run
    if not (layer.axes and shards.is_sharded(layer.param)):
        return Single(layer, first, names, stays_whole)
    if shards.is_sharded(layer.entry[names.variance]):
        return ByRows(layer, first, names)
    return Gathered(layer, first, names, stays_whole)


def _norms_of_slabs(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    if len(cuts := slabs(tensor)) == 1:
        return tensor
    return torch.stack(torch._foreach_norm([tensor[rows] for rows in cuts], 2, dtype))
