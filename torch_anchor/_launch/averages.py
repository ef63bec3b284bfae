"""Finds the average that belongs to a saved tensor, which may be a copy of a weight."""

import weakref
from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from .._average import checksum, ema
from .._average.export import live_averages
from .._average.optimizer import MinimaxOptimizer
from .._average.player import players
from .._base import sampling
from .._monitor.hooks import untraced


class Averages:
    """Those of some optimizers. They outlive the optimizers, as long as the weights do.

    A script may save after the function that trained has returned. So an optimizer is held from
    its first step until another is built, and from then on only its averages are.
    """

    def __init__(self, after_step: Callable[[], None]) -> None:
        self._after_step = after_step
        self._optimizers: Any = weakref.WeakKeyDictionary()  # with their hooks, the oldest first
        self._held: set[MinimaxOptimizer] = set()
        self._left_behind = WeakIdKeyDictionary()  # a weight's average and checksum

    def add(self, optimizer: MinimaxOptimizer) -> None:
        """Follow an optimizer that has just been built."""
        while self._held:
            averages = _averages_of(self._held.pop())
            for param, packed in zip(averages, checksum.checksums(list(averages)), strict=True):
                self._left_behind[param] = averages[param].detach(), packed

        def hold(stepped: MinimaxOptimizer, *_: Any) -> None:
            self._held.add(stepped)
            self._after_step()

        self._optimizers[optimizer] = optimizer.register_step_post_hook(untraced(hold))

    def close(self) -> None:
        """Let go of everything."""
        for hook in self._optimizers.values():
            hook.remove()
        for container in (self._optimizers, self._held, self._left_behind):
            container.clear()

    def has_shards(self) -> bool:
        """Tell whether some of the averages are spread over the ranks, and so are left out."""
        return any(map(_is_spread, self._optimizers))

    def shapes(self) -> set[torch.Size]:
        """Return the shapes of the weights that may have an average. This reads no tensor."""
        stepped = (param for optimizer in self._optimizers for param in optimizer.state)
        return {p.shape for p in (*stepped, *self._left_behind.keys()) if isinstance(p, Tensor)}

    def now(self) -> dict[Tensor, Tensor]:
        """Return the average of each weight that has one."""
        found: dict[Tensor, Tensor] = {}
        for optimizer in list(self._optimizers):
            found |= _averages_of(optimizer)
        left = {param: pair for param, pair in self._left_behind.items() if param not in found}
        unchanged = checksum.matches({param: packed for param, (_, packed) in left.items()})
        return found | {param: kept for param, (kept, _) in left.items() if param in unchanged}


class Matcher:
    """Knows a weight by its memory, and a copy by its values, on any device and in any dtype."""

    def __init__(self, averages: Mapping[Tensor, Tensor]) -> None:
        self._averages = averages
        self._by_memory = {_memory(param): param for param in averages}
        self._by_sample: dict[Any, dict[Any, list[Tensor]]] = {}
        self._made: dict[Any, tuple[Tensor, Tensor]] = {}

    def weight_of(self, tensor: Tensor) -> Tensor | None:
        """Return the weight that the tensor is, or is a copy of."""
        if type(tensor) not in (Tensor, torch.nn.Parameter) or tensor.layout is not torch.strided:
            return None
        if tensor.is_meta or not (tensor.is_floating_point() or tensor.is_complex()):
            return None
        if (param := self._by_memory.get(_memory(tensor))) is not None:
            return param
        kind = tensor.shape, tensor.dtype
        if kind not in self._by_sample:
            alike = self._by_sample[kind] = defaultdict[Any, list[Tensor]](list)
            for param in self._averages:
                if (param.shape, param.is_complex()) == (tensor.shape, tensor.is_complex()):
                    alike[_sample(param.to(tensor.dtype))].append(param)
        candidates = self._by_sample[kind] and self._by_sample[kind].get(_sample(tensor))
        return next((p for p in candidates or () if tensor.equal(p.to(tensor))), None)

    def averaged(self, tensor: Tensor) -> Tensor:
        """Return the average in the tensor's form, or the tensor itself if it is no weight."""
        if (param := self.weight_of(tensor)) is None:
            return tensor
        if (key := _memory(tensor)) not in self._made:  # Tied weights stay tied.
            kept = self._averages[param].to(tensor.device)
            new = torch.empty_like(tensor).copy_(ema.finite_or(kept, tensor))
            self._made[key] = new.requires_grad_(tensor.requires_grad), tensor
        return self._made[key][0]


def _averages_of(optimizer: MinimaxOptimizer) -> dict[Tensor, Tensor]:
    if _is_spread(optimizer):  # Often one rank saves alone, and it would wait for ever.
        return {}
    shown = (ema.swapped(p, group) for p in players(optimizer) for group in p.groups)
    return live_averages(optimizer) | {param: param for params in shown for param in params}


def _is_spread(optimizer: MinimaxOptimizer) -> bool:
    return optimizer._zero.spreads(optimizer._all_params())


def _memory(tensor: Tensor) -> tuple[Any, ...]:
    return tensor.device, tensor.data_ptr(), tensor.dtype, tensor.shape, tensor.stride()


def _sample(tensor: Tensor) -> tuple[float, ...]:
    return tuple(torch.cat(sampling.pieces(tensor)).tolist())
