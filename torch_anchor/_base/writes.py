"""Counts other code's writes to the weights, by torch's version counters, which miss ``.data``."""

import contextlib
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor

_own_writes: Counter[int] = Counter()  # by a tensor's id, for all optimizers that hold it


class Writes:
    """Counts the writes to each tensor of some lists between two steps."""

    def __init__(self) -> None:
        self._after_step: dict[Any, list[int]] = {}
        self._usual: dict[Any, list[int]] = {}  # the most that two steps have had between them

    def before_step(self, key: Any, params: Sequence[Tensor]) -> None:
        """Take the writes since the last step for the loop's own."""
        if (recent := self._recent(key, params)) and recent != self._usual.get(key):
            self._usual[key] = list(map(max, recent, self._usual.get(key, recent)))

    def after_step(self, key: Any, params: Sequence[Tensor]) -> None:
        """Begin to count again."""
        if len(self._usual.get(key, params)) != len(params):
            del self._usual[key]
        self._after_step[key] = versions(params)

    def unusual(self, key: Any, params: Sequence[Tensor]) -> list[bool]:
        """Tell which tensors have had more writes than usual. None has while that is unknown."""
        if (recent := self._recent(key, params)) and key in self._usual:
            return [now > usual for now, usual in zip(recent, self._usual[key], strict=True)]
        return [False] * len(params)

    def forget(self, *_: Any) -> None:
        """Take the weights for the optimizer's own, as after it has loaded a checkpoint."""
        self._after_step.clear()
        self._usual.clear()

    def _recent(self, key: Any, params: Sequence[Tensor]) -> list[int]:
        if len(before := self._after_step.get(key, ())) != len(params):
            return []
        return [now - then for now, then in zip(versions(params), before, strict=True)]


@contextlib.contextmanager
def uncounted(params: Sequence[Tensor]) -> Iterator[None]:
    """Hide the writes of this block from every `Writes`."""
    before = versions(params)
    try:
        yield
    finally:
        for param, now, then in zip(params, versions(params), before, strict=True):
            _own_writes[id(param)] += now - then


def versions(params: Sequence[Tensor]) -> list[int]:
    """Return how often each tensor has been written to, except in `uncounted` blocks."""
    own = _own_writes.get
    return [0 if p.is_inference() else p._version - own(id(p), 0) for p in params]
