"""Writes NAME.averaged.EXT beside each file in which the script saves trained weights."""

import contextlib
import functools
import os
import shutil
import sys
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch

from .._average.optimizer import MinimaxOptimizer
from .averages import Averages, Matcher
from .report import counted, say
from .saving import Interception, Saved

_MOVES: dict[str, Callable[..., Any]] = {
    "os.rename": os.replace,
    "shutil.copyfile": shutil.copy2,
    "os.remove": os.remove,
}
_with_twin: set[str] = set()  # the files whose twin this process has written


def twin_of(path: str) -> str:
    """Return the twin's path."""
    stem, extension = os.path.splitext(path)
    return f"{stem}.averaged{extension}"


class Twins:
    """Nothing that goes wrong here reaches the script: it becomes a line on stderr."""

    def __init__(self) -> None:
        self._averages, self._interception = Averages(), Interception(self._after_save)
        self._written = 0
        self._said: set[str] = set()

    def add(self, optimizer: MinimaxOptimizer) -> None:
        """Take in an optimizer that has just been built."""
        self._averages.add(optimizer)
        self._interception.extend()

    def close(self) -> None:
        """Stop, and say what has been written."""
        if self._written:
            say(f"Wrote averaged weights {counted(self._written, 'time')}.")
        else:
            say("Wrote no averaged weights: this process saved no weights that had an average.")
        self._interception.end()
        self._averages.close()

    @torch.no_grad()
    def _after_save(self, describe: Callable[[], Saved]) -> None:
        path = None
        try:
            path = (saved := describe()).path
            if path in _with_twin:  # Its twin is out of date now.
                _with_twin.remove(path)
                Path(twin_of(path)).unlink(missing_ok=True)
            self._write_twin(saved)
        except Exception as error:
            say(f"Warning: wrote no averaged twin of {path or 'a file'}: {error!r}.")

    def _write_twin(self, saved: Saved) -> None:
        if self._averages.has_shards():
            self._say_once(
                "Warning: under FSDP and ZeRO the average is spread over the ranks, and gets no "
                "twin. Call averaged_state_dict() on all ranks."
            )
        matcher = Matcher(averages := self._averages.now())
        weights = {matcher.weight_of(tensor) for tensor in saved.tensors()} - {None}
        if weights and saved.path is None:
            self._say_once("Warning: weights that are saved to a stream or a URL get no twin.")
        if not weights or saved.path is None:
            return
        twin, stat = twin_of(saved.path), os.stat(saved.path)
        partial = os.path.join(
            os.path.dirname(twin), f".{os.getpid()}-{threading.get_ident()}.twin"
        )
        try:
            saved.write(partial, matcher.averaged)
            # A script that resumes from its newest file must not find the twin.
            os.utime(partial, (stat.st_atime, stat.st_mtime - 2))
            os.replace(partial, twin)
        finally:
            Path(partial).unlink(missing_ok=True)
        _listen_for_moves()
        _with_twin.add(saved.path)
        self._written += 1
        count = f"{len(weights)} of the {counted(len(averages), 'averaged tensor')}"
        self._say_once(
            f"Wrote {twin}, with {count}. Buffers, such as BatchNorm's statistics, are those of "
            "the last weights.",
            topic=count,
        )

    def _say_once(self, message: str, topic: str | None = None) -> None:
        if (topic or message) not in self._said:
            self._said.add(topic or message)
            say(message)


@functools.cache
def _listen_for_moves() -> None:
    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event in events and not is_finalizing():
            _follow(event, arguments)

    # The hook cannot be removed, and still runs when Python has cleared this module's names.
    events, is_finalizing = frozenset(_MOVES), sys.is_finalizing
    sys.addaudithook(hook)


def _follow(event: str, arguments: tuple[Any, ...]) -> None:
    """Rename, copy or remove a twin with its file, which is often saved under a temporary name."""
    with contextlib.suppress(OSError, TypeError):
        count = 1 if event == "os.remove" else 2
        paths = [os.path.abspath(path) for path in arguments[:count]]
        if paths[0] in _with_twin and set(arguments[count:]) <= {-1, None}:  # no dir_fd
            _MOVES[event](*map(twin_of, paths))
            _with_twin.difference_update(paths[: event != "shutil.copyfile"])
            _with_twin.update(paths[1:])
