"""Hands each call of a constructor of torch's optimizers to the open `Replacement`.

It is the classes' ``__init__`` that changes, and not their names in ``torch.optim``. So a name that
was imported earlier is reached too, and subclasses and pickles stay as they are.
"""

import functools
import threading
import weakref
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

from .._base import zero
from .._base.optimizer import BaseOptimizer
from .successors import REPLACED

originals: dict[Any, Callable[..., None]] = {}
_open: list[Any] = []  # The innermost is in charge.
_building: list[Any] = []  # what a replacement is building now
_zeros: "weakref.WeakSet[Any]" = weakref.WeakSet()
_one_at_a_time = threading.RLock()


def take_over(replacement: Any, is_outermost: bool = False) -> None:
    """Let a replacement build the optimizers from now on."""
    kinds: list[Any] = [] if _open else [Optimizer, *REPLACED["soap"]]
    for kind in kinds:
        originals[kind] = kind.__init__
        kind.__init__ = _constructor(kind)
    _open.insert(0 if is_outermost else len(_open), replacement)


def give_back(replacement: Any) -> None:
    """Undo `take_over`."""
    _open.remove(replacement)
    while originals and not _open:
        kind, original = originals.popitem()
        kind.__init__ = original


def zero_under_construction() -> Any:
    """Return the ZeroRedundancyOptimizer that is building its optimizer now, if any."""
    return next((outer for outer in _zeros if not hasattr(outer, "optim")), None)


def _constructor(kind: type) -> Callable[..., None]:
    original = originals[kind]

    @functools.wraps(original)
    def __init__(self: Any, *args: Any, **keywords: Any) -> None:
        with _one_at_a_time:
            replaced = REPLACED[_open[-1].settings.optimizer] if _open else ()
            if type(self) is kind and kind in replaced:
                _building.append(self)
                try:
                    return _open[-1].construct(self, *args, **keywords)
                finally:
                    _building.pop()
            original(self, *args, **keywords)
            if zero.is_zero(self):  # It is about to build the real one.
                _zeros.clear()
                _zeros.add(self)
            elif _open and kind is Optimizer and not _building:
                _open[-1].leave_alone(self, _why_not(self, replaced))
        return None

    return __init__


def _why_not(optimizer: Optimizer, replaced: tuple[type, ...]) -> str:
    kind = type(optimizer)
    if isinstance(optimizer, BaseOptimizer):
        return "it is one of torch_anchor's already"
    if issubclass(kind, replaced):
        return "it is a subclass, whose own code would be lost"
    names = [each.__name__ for each in replaced]
    if kind.__module__.startswith("torch."):
        return f"it is neither {' nor '.join(names)}"
    return f"it comes from {kind.__module__}, and is not torch's {' or '.join(names)}"
