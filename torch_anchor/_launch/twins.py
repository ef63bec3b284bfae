"""Writes a twin, with the averaged weights, of each file in which the script saves trained ones."""

from collections.abc import Callable

import torch
from torch.utils.data import get_worker_info

from .._average.optimizer import MinimaxOptimizer
from .averages import Averages, Matcher
from .mirror import Mirror
from .report import counted, say
from .saving import Interception, Saved


class Twins:
    """Nothing that goes wrong here reaches the script: it becomes a line on stderr."""

    def __init__(self, folder: str, origin: str) -> None:
        self._mirror, self._interception = Mirror(folder, origin), Interception(self._after_save)
        self._averages = Averages(after_step=self._mirror.complete)
        self._written = 0
        self._said: set[str] = set()

    def add(self, optimizer: MinimaxOptimizer) -> None:
        """Take in an optimizer that has just been built."""
        self._averages.add(optimizer)
        self._interception.extend()

    def close(self) -> None:
        """Stop, and say what has been written."""
        folder = self._mirror.folder
        if self._written:
            say(f"Wrote averaged weights {counted(self._written, 'time')}, into {folder}.")
        else:
            say("Wrote no averaged weights: this process saved no weights that had an average.")
        self._interception.end()
        self._averages.close()
        self._mirror.close()

    @torch.no_grad()
    def _after_save(self, describe: Callable[[], Saved]) -> None:
        if get_worker_info():  # It saves data, and after a fork it may not touch a GPU.
            return
        path = None
        try:
            if path := (saved := describe()).path:
                self._mirror.discard(path)  # Its twin is out of date now.
            self._write_twin(saved)
        except Exception as error:
            say(f"Warning: wrote no averaged twin of {path or 'a file'}: {error!r}.")

    def _write_twin(self, saved: Saved) -> None:
        if self._averages.has_shards():
            self._say_once(
                "Warning: under FSDP and ZeRO the average is spread over the ranks, and gets no "
                "twin. Call averaged_state_dict() on all ranks."
            )
        shapes = self._averages.shapes()
        if not shapes:
            return
        tensors = [tensor for tensor in saved.tensors() if tensor.shape in shapes]
        if not tensors:
            return
        matcher = Matcher(averages := self._averages.now())
        weights = set(map(matcher.weight_of, tensors)) - {None}
        if weights and saved.path is None:
            self._say_once("Warning: weights that are saved to a stream or a URL get no twin.")
        if not weights or saved.path is None:
            return
        twin = self._mirror.write(saved.path, lambda file: saved.write(file, matcher.averaged))
        self._mirror.await_companions(saved.path)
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
