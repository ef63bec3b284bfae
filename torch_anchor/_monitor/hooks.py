"""Hooks that torch.compile leaves alone, and one that hears the steps of every optimizer."""

from collections.abc import Callable
from typing import Any

import torch
from torch.optim.optimizer import register_optimizer_step_pre_hook

_listeners: dict[Callable[..., None], None] = {}
_handles: list[Any] = []


def untraced(function: Callable[..., Any]) -> Callable[..., Any]:
    """Hide a hook from the compiler. Its guard would cost more than most calls do."""
    guarded = torch.compiler.disable(function)
    return lambda *given, **named: (guarded if torch.compiler.is_compiling() else function)(
        *given, **named
    )


def listen_to_all_steps(listener: Callable[..., None], on: bool) -> None:
    """Switch a hook before the step of every optimizer on or off.

    All listeners share one hook of torch's, whose list must not change while one of them runs.
    """
    if on:
        _listeners[listener] = None
    else:
        _listeners.pop(listener, None)
    if _listeners and not _handles:
        _handles.append(register_optimizer_step_pre_hook(untraced(_tell_the_listeners)))
    elif _handles and not _listeners:
        _handles.pop().remove()


def _tell_the_listeners(*arguments: Any) -> None:
    for listener in list(_listeners):
        listener(*arguments)
