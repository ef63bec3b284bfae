"""Hands each call of a constructor of torch's optimizers to the open `Replacement`.

It is the classes' ``__init__`` that changes, and not their names in ``torch.optim``. So a name that
was imported earlier is reached too, and subclasses and pickles stay as they are.
"""

import functools
import inspect
import threading
from collections.abc import Callable
from typing import Any

from torch.optim import Optimizer

from .._base import zero
from .._base.optimizer import BaseOptimizer
from .successors import REPLACED

originals: dict[Any, Callable[..., None]] = {}
_open: list[Any] = []  # The innermost is in charge.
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


def _constructor(kind: type) -> Callable[..., None]:
    original = originals[kind]

    @functools.wraps(original)
    def __init__(self: Any, *args: Any, **keywords: Any) -> None:
        with _one_at_a_time:
            replaced = REPLACED[_open[-1].settings.optimizer] if _open else ()
            if type(self) is kind and kind in replaced:
                return _open[-1].construct(self, *args, **keywords)
            original(self, *args, **keywords)
            if _open and kind is Optimizer and (reason := _why_not(self, replaced)):
                _open[-1].leave_alone(self, reason)
        return None

    return __init__


def _why_not(optimizer: Optimizer, replaced: tuple[type, ...]) -> str | None:
    """For another class. None for one that is told of elsewhere, or that wraps the real one."""
    kind, frame = type(optimizer), inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_code is _open[-1].construct.__code__:
            return None
    if zero.is_zero(optimizer):
        return None
    if isinstance(optimizer, BaseOptimizer):
        return "it is one of torch_anchor's already"
    if issubclass(kind, replaced):
        return "it is a subclass, whose own code would be lost"
    names = [each.__name__ for each in replaced]
    if kind.__module__.startswith("torch."):
        return f"it is neither {' nor '.join(names)}"
    return f"it comes from {kind.__module__}, and is not torch's {' or '.join(names)}"
