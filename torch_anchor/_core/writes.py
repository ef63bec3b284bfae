"""Tells weights that were loaded from those that a loop edits after every step, as by a clamp."""

import contextlib
from collections.abc import Iterator, Sequence

from torch import Tensor


class Writes:
    """Reads the count that torch keeps for autograd. It misses those through ``.data``."""

    def __init__(self) -> None:
        # By the first of some parameters: their count after a step, and the most between two steps.
        self._known: dict[Tensor, tuple[int, int]] = {}

    def are_unusual(self, params: Sequence[Tensor]) -> bool:
        """Whether there have been more since the last step than ever between two steps."""
        recent, usual = self._since_step(params)
        return recent > usual

    def before_step(self, params: Sequence[Tensor]) -> int:
        """The argument of `after_step`."""
        return max(self._since_step(params))

    def after_step(self, params: Sequence[Tensor], usual: int, done: int = 0) -> None:
        """Begin to count again, from ``done``."""
        self._known[params[0]] = _count(params) - done, usual

    @contextlib.contextmanager
    def ignored(self, lists: Sequence[Sequence[Tensor]]) -> Iterator[None]:
        """Leave out the writes of this block, to each list of parameters."""
        before = list(map(_count, lists))
        try:
            yield
        finally:
            for params, count in zip(lists, before, strict=True):
                if params and (known := self._known.get(params[0])):
                    self._known[params[0]] = known[0] + _count(params) - count, known[1]

    def forget(self) -> None:
        """Take the weights for the optimizer's own, until a step has been seen."""
        self._known.clear()

    def _since_step(self, params: Sequence[Tensor]) -> tuple[int, int]:
        now = _count(params)
        then, usual = self._known.get(params[0], (now, 0))
        return now - then, usual


def _count(params: Sequence[Tensor]) -> int:
    return sum([0 if param.is_inference() else param._version for param in params])
