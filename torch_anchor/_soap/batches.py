"""Hands layers to the rule: small ones side by side in one tensor, and a large one in slabs.

So the number of kernels does not grow with the layers, and on a CPU the work stays in the cache.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._average.ema import AVERAGE
from .._base import shards
from .._base.buffers import COUNTER, REMAINDER
from .._base.lists import block_size, concatenated, count_step
from . import blocks, rule
from .blocks import Axes
from .stacks import SCALES, Entry, Rows, Stack, cut, default_rms, joined

_ROW = 128  # the most entries in a row of a `Pack`

Numbers = dict[str, Tensor]
"""The fields of `rule.Layer` that have one number for each layer."""
Piece = tuple[Tensor, Tensor, Entry]
"""Weights, their gradient and their state, which has the fields of `rule.Layer`."""


class Names(NamedTuple):
    """The keys of the buffers in a parameter's state, by their fields in `rule.Layer`."""

    variance: str = "variance"
    largest_variance: str = "largest_variance"
    momentum: str = "momentum"
    anchor_offset: str = "anchor_offset"
    average: str = AVERAGE
    remainder: str = REMAINDER


class Batch:
    """Layers that step together. They have one dtype and device, and have taken as many steps."""

    is_fresh = True
    power: Tensor  # the mean square of each layer's last gradient

    def __init__(self, stacks: list[Stack], steps: int) -> None:
        self.stacks, self.steps = stacks, [steps]
        self.params = [param for stack in stacks for param in stack.params]
        entries = [entry for stack in stacks for entry in stack.entries]
        self.counters = [entry[COUNTER] for entry in entries]
        self._scales = joined(entries, SCALES).view(len(entries), -1)
        self._columns, self._sizes = self._scales.unbind(1), [len(s.params) for s in stacks]
        shapes = [stack.shape for stack in stacks for _ in stack.params]
        constants = [(max(1, math.prod(shape)), default_rms(shape)) for shape in shapes]
        self._entries, self._default_rms = self._scales.new_tensor(constants).unbind(1)

    def begin(self, first_rms: list[Tensor]) -> None:
        """Measure the layers that are new. The device tells which, so that nothing waits."""
        _, _, size, _, first = self._columns
        is_new = size == 0
        first.copy_(torch.where(is_new, torch.stack(first_rms), first))
        size.copy_(torch.where(is_new, rule.size_of(first, first, self._default_rms)[0], size))
        for stack, own in zip(self.stacks, is_new.split(self._sizes), strict=True):
            stack.begin(own)

    def count(self, gradients: list[Tensor], beta2: float, ends_period: Any) -> Numbers:
        """Begin a step, and return each layer's numbers. A graph has a tensor for the flag."""
        self.steps[0] += 1
        count_step(self.counters)
        age, mean_variance, size, earlier, first = self._columns
        power = self._squared_norms(gradients).div_(self._entries)
        counts, rate = rule.count(power, age, mean_variance, beta2)
        self.power = power
        self._observes = rule.is_due(self.steps[0], rule.SAMPLES)
        if self._observes:
            for stack, own in zip(self.stacks, counts.split(self._sizes), strict=True):
                stack.forget(own)
        k = age + earlier.maximum(-1 - earlier)
        numbers = {"counts": counts, "age": age, "k": k, "rate": rate, "size": size}
        if ends_period is not False:
            now = self._squared_norms(self.params).div_(self._entries).sqrt_().nan_to_num_(0, 0)
            new_size, growth, numbers["stride"] = rule.size_of(first, now, self._default_rms)
            size.lerp_(new_size, counts * ends_period)
            numbers["growth"] = growth * ends_period
        return numbers | {"mean_variance": mean_variance}

    def pieces(self, gradients: list[Tensor], numbers: Numbers, is_clean: bool) -> Iterator[Piece]:
        """Yield what the rule is to work on. Unless all gradients count, some become zeros."""
        raise NotImplementedError

    def refresh(self, agree: Callable[[Tensor], None]) -> None:
        """Move the bases."""
        raise NotImplementedError

    def _squared_norms(self, tensors: Sequence[Tensor]) -> Tensor:
        parts, dtype = list(map(shards.local, tensors)), self._scales.dtype
        # On a CPU, a norm in another dtype first makes a copy.
        if len(parts) == 1 and parts[0].dtype is not dtype:
            slabs = [cut(parts[0], rows) for rows in _slabs(parts[0], 1)]
            squares = torch.stack(torch._foreach_norm(slabs, 2, dtype)).square_().sum(0, True)
        else:
            squares = torch.stack(torch._foreach_norm(parts, 2, dtype)).square_()
        return shards.add_up_shards(squares, *shards.spread(self.params[0]))


class Single(Batch):
    """One layer, in its own memory. Unless it must stay whole, it is cut into slabs or shards."""

    def __init__(self, stack: Stack, steps: int, names: Names, stays_whole: bool) -> None:
        super().__init__([stack], steps)
        self._stack, (self._param,), (self._entry,) = stack, stack.params, stack.entries
        is_sharded = shards.is_sharded(self._param)
        self._own = (lambda x: x) if stays_whole and is_sharded else shards.local
        self._gathers = is_sharded and not shards.is_sharded(self._entry[names.variance])
        is_cut = not (stays_whole or is_sharded)
        width = stack.axes.widths[0] if stack.axes else 1
        self._slabs = _slabs(shards.local(self._param), width) if is_cut else [None]
        self._names = {field: key for field, key in names._asdict().items() if key in self._entry}

    def pieces(self, gradients: list[Tensor], numbers: Numbers, is_clean: bool) -> Iterator[Piece]:
        scalars = {name: value.squeeze(0) for name, value in numbers.items()}
        for rows in self._slabs:
            weights, gradient = (cut(self._own(x), rows) for x in (self._param, *gradients))
            gradient = gradient.to(self._scales.dtype)
            gradient = gradient if is_clean else _cleaned(gradient, scalars["counts"])
            state: Entry = {
                f: cut(self._own(self._entry[key]), rows) for f, key in self._names.items()
            }
            shape = self._stack.shape if self._gathers else weights.shape
            state |= scalars | {"rotate": partial(self._rotate, rows)}
            state["rotate_back"] = partial(self._rotate_back, rows, shape)
            yield weights, gradient, self._entry | state
            if self._observes and self._stack.axes:
                self._stack.observe(blocks.padded(self._whole(gradient), self._stack.axes), rows)

    def refresh(self, agree: Callable[[Tensor], None]) -> None:
        if self._stack.axes:
            keys = [key for field, key in self._names.items() if field.endswith("variance")]
            self._stack.refresh([self._entry[key] for key in keys], agree, self._slabs)

    def _whole(self, x: Tensor) -> Tensor:
        return shards.local(shards.whole_of(shards.local(x), self._param)) if self._gathers else x

    def _rotate(self, rows: Rows, x: Tensor) -> Tensor:
        x, axes = self._whole(x), self._stack.axes
        return self._stack.rotate(blocks.padded(x, axes), rows) if axes else x

    def _rotate_back(self, rows: Rows, shape: Sequence[int], x: Tensor) -> Tensor:
        if axes := self._stack.axes:
            x = blocks.cropped(self._stack.rotate_back(x, rows), axes, shape)
        if not self._gathers:
            return x
        x = torch.view_as_complex(x.contiguous()) if self._param.is_complex() else x
        return self._own(shards.spread_like(x, self._param))


class Pack(Batch):
    """Small layers in one matrix, where each has whole rows. Their state becomes views of such."""

    def __init__(self, stacks: list[Stack], steps: int, names: Names) -> None:
        super().__init__(stacks, steps)
        width = math.gcd(_ROW, *(math.prod(s.axes.padded) for s in stacks if s.axes))
        rows = [math.ceil(math.prod(s.axes.padded if s.axes else s.shape) / width) for s in stacks]
        self._rows = [each * size for each, size in zip(rows, self._sizes, strict=True)]
        self._shape = sum(self._rows), width
        each_layers = [each for each, s in zip(rows, stacks, strict=True) for _ in s.params]
        repeats = self._scales.new_tensor(each_layers, dtype=torch.long)
        self._owners = torch.repeat_interleave(repeats, output_size=self._shape[0])
        self._layouts = [self._layout(rows, is_rotated) for is_rotated in (False, True)]
        entries = [entry for stack in stacks for entry in stack.entries]
        self._state: Entry = {"rotate": self._rotate, "rotate_back": self._rotate_back}
        for field, key in names._asdict().items():
            if key in entries[0]:
                tensors = [entry[key] for entry in entries]
                self._state[field], views = self._gathered(tensors, field.endswith("variance"))
                for entry, view in zip(entries, views, strict=True):
                    entry[key] = view

    def pieces(self, gradients: list[Tensor], numbers: Numbers, is_clean: bool) -> Iterator[Piece]:
        table = torch.stack(list(numbers.values())).index_select(1, self._owners).unsqueeze(2)
        state = self._state | dict(zip(numbers, table.unbind(), strict=True))
        (weights, views), (gradient, _) = self._gathered(self.params), self._gathered(gradients)
        gradient = gradient.to(table.dtype)
        gradient = gradient if is_clean else _cleaned(gradient, state["counts"])
        yield weights, gradient, state
        torch._foreach_copy_(self.params, views)
        for stack, axes, part in self._rotated_parts(gradient) if self._observes else ():
            stack.observe(part.view(-1, *axes.padded[1:]))

    def refresh(self, agree: Callable[[Tensor], None]) -> None:
        variances = [each for field, each in self._state.items() if field.endswith("variance")]
        for alike in zip(*map(self._rotated_parts, variances), strict=True):
            parts = [part.view(-1, *axes.rotated_shape[1:]) for _, axes, part in alike]
            alike[0][0].refresh(parts, agree)

    def _layout(self, rows: list[int], is_rotated: bool) -> list[Any]:
        """Return the size, the strides and the offset of each stack in the matrix."""
        layout, offset = [], 0
        for stack, each in zip(self.stacks, rows, strict=True):
            shape = stack.axes.rotated_shape if stack.axes and is_rotated else stack.shape
            strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
            strides[:1] = [math.prod(stack.axes.padded[1:])] if stack.axes else strides[:1]
            layout.append(((len(stack.params), *shape), (each * self._shape[1], *strides), offset))
            offset += len(stack.params) * each * self._shape[1]
        return layout

    def _gathered(self, tensors: list[Tensor], is_rotated: bool = False) -> tuple[Tensor, Any]:
        """Copy one tensor of each layer into a new matrix. Return that, and each one's view."""
        matrix, layout = tensors[0].new_zeros(self._shape), self._layouts[is_rotated]
        views = [view for place in layout for view in matrix.as_strided(*place).unbind()]
        torch._foreach_copy_(views, tensors)
        return matrix, views

    def _rotated_parts(self, matrix: Tensor) -> list[tuple[Stack, Axes, Tensor]]:
        parts = zip(self.stacks, matrix.split(self._rows), strict=True)
        return [(stack, stack.axes, part) for stack, part in parts if stack.axes]

    def _rotate(self, x: Tensor) -> Tensor:
        return self._each(x, lambda s, axes, part: s.rotate(part.view(-1, *axes.padded[1:])))

    def _rotate_back(self, x: Tensor) -> Tensor:
        return self._each(
            x, lambda s, axes, part: s.rotate_back(part.view(-1, *axes.rotated_shape[1:]))
        )

    def _each(self, x: Tensor, function: Callable[[Stack, Axes, Tensor], Tensor]) -> Tensor:
        """Apply a function to the rows of each rotated stack. Those stand first."""
        if not self.stacks[0].axes:
            return x
        parts = [function(*each).reshape(-1, x.shape[1]) for each in self._rotated_parts(x)]
        done = sum(self._rows[: len(parts)])
        return concatenated([*parts, x[done:]] if done < x.shape[0] else parts)


def plan(
    layers: list[tuple[Tensor, Entry, Axes | None]], steps: int, names: Names, stay_whole: bool
) -> list[Batch]:
    """Sort layers that have taken as many steps into batches."""
    runs, kinds = [], defaultdict(list)
    for layer in layers:
        param = layer[0]
        is_plain = not (stay_whole or shards.is_sharded(param) or param.is_complex())
        if is_plain and 0 < 4 * param.numel() <= block_size(param):
            kinds[param.device, param.dtype].append(layer)
        else:
            runs.append([layer])
    for kind in kinds.values():
        size = math.inf
        for layer in sorted(kind, key=lambda layer: (layer[2] is None, layer[0].shape)):
            if (size := size + layer[0].numel()) > block_size(layer[0]):
                runs.append([])
                size = layer[0].numel()
            runs[-1].append(layer)
    return [_batch(run, steps, names, stay_whole) for run in runs]


def _batch(run: list[Any], steps: int, names: Names, stays_whole: bool) -> Batch:
    alike = defaultdict(list)
    for param, entry, axes in run:
        alike[param.shape, axes].append((param, entry))
    stacks = [
        Stack([param for param, _ in pairs], [entry for _, entry in pairs], axes)
        for (_, axes), pairs in alike.items()
    ]
    return Pack(stacks, steps, names) if run[1:] else Single(stacks[0], steps, names, stays_whole)


def _slabs(tensor: Tensor, width: int) -> Sequence[Rows]:
    """Cut a large tensor into runs of rows, at the borders of its blocks."""
    if tensor.numel() <= block_size(tensor):
        return [None]
    rows = width * max(1, block_size(tensor) * len(tensor) // (tensor.numel() * width))
    return [slice(start, start + rows) for start in range(0, len(tensor), rows)]


def _cleaned(gradient: Tensor, counts: Tensor) -> Tensor:
    return gradient.nan_to_num(0, 0, 0).mul_(counts)
