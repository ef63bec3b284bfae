"""What is said on stderr about each optimizer: when it is built, and at the end."""

import inspect
import os
import sys
import weakref
from typing import Any

import torch.distributed as dist
from torch.optim import Optimizer

from .._base.options import caller_level
from .._monitor.hooks import untraced


def say(message: str) -> None:
    """One line, in one write, since ranks share the stream."""
    is_joined = dist.is_available() and dist.is_initialized()
    rank = dist.get_rank() if is_joined else os.environ.get("RANK")
    sys.stderr.write(f"[torch_anchor{'' if rank is None else f', rank {rank}'}] {message}\n")


def counted(count: int, noun: str) -> str:
    """Such as "1 step" or "2 steps"."""
    return f"{count} {noun}{'s' * (count != 1)}"


def calling_line() -> str:
    """The first line on the call stack that is neither torch's nor ours."""
    frame: Any = inspect.currentframe()
    for _ in range(caller_level() - 1):
        frame = frame.f_back or frame
    return f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"


class Outcome:
    """What an optimizer has done. It keeps no model alive, for scripts that train many."""

    def __init__(self, optimizer: Optimizer, title: str, is_launched: bool) -> None:
        self._title, self._words, self.steps = title, "", 0
        self._is_launched, self._has_explained = is_launched, False
        self._step_hook = optimizer.register_step_post_hook(untraced(self._explain_steps))
        self._follow(optimizer)
        self._hook = optimizer.register_load_state_dict_post_hook(self._follow)
        self._finish = weakref.finalize(optimizer, self._put_into_words)
        self._finish.atexit = False

    def tell(self) -> None:
        """Say it, and let go of the optimizer."""
        self._finish.detach()  # at the exit, calling it would do nothing
        if not self._words:
            self._put_into_words()
        self._hook.remove()
        self._step_hook.remove()
        say(f"{self._title} {self._words}.")

    def _explain_steps(self, optimizer: Any, *_: Any) -> None:
        """Say once which layers are fresh. That is known after the first step with a gradient."""
        if self._has_explained:
            return
        params = [param for group in optimizer.param_groups for param in group["params"]]
        found = list(map(optimizer.is_fresh, params))
        fresh, trained = found.count(True), found.count(False)
        self._has_explained = bool(fresh or trained)
        flag = option("adam_units", True, self._is_launched)
        words = [f"{counted(fresh, 'fresh tensor')} with the relative step"] if fresh else []
        words += [f"{counted(trained, 'tensor')} by the script's lr"] if trained else []
        advice = f" If they are all trained, give {flag}." if fresh else ""
        if words:
            say(f"{self._title} moves {' and '.join(words)}.{advice}")

    def _follow(self, optimizer: Optimizer) -> None:
        self._groups = optimizer.param_groups  # a load replaces the list

    def _put_into_words(self) -> None:
        groups, self._groups = [group for group in self._groups if group["iteration"]], []
        self.steps = max((group["iteration"] for group in groups), default=0)
        self._words = f"took {counted(self.steps, 'step') if self.steps else 'no step'}"


def option(name: str, value: Any, is_launched: bool) -> str:
    """Spell an option as the launcher's flag, or as the keyword of `replace_adam`."""
    flag = f"--{name.replace('_', '-')}{'' if value is True else f' {value}'}"
    return flag if is_launched else f"{name}={value}"


def explain_player(player: str | None, is_told: bool, number: int, is_launched: bool) -> None:
    """Say which player's defaults a MinimaxSOAP has got, and how to correct that."""
    names = "generator", "discriminator", "leave"
    options = "{}, {} or {}".format(*(option(name, number, is_launched) for name in names))
    if is_told:
        say(f"It trains a {player}, as you have said.")
    elif player:
        say(f"It trains a {player}, to judge by the name. To correct that, give {options}.")
    else:
        say(f"No name tells its player. It does better if it knows: give {options}.")


def explain_checkpoints(is_launched: bool) -> None:
    """Say what becomes of the script's checkpoints."""
    say(
        "The plain script would load this run's checkpoints, and raise a KeyError at the first "
        f"step. To go back to it, resume once with {option('keep_adam', True, is_launched)}."
    )
