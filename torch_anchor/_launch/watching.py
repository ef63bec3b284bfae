"""Attaches `Monitor` to optimizers that nobody has introduced."""

from pathlib import Path
from typing import Any

from torch.optim import Optimizer

from .._base import zero
from .._monitor.hooks import listen_to_all_steps
from .._monitor.monitor import Monitor
from .._monitor.roles import GENERATOR, UNNAMED, role
from .._monitor.watch import trained_by


class Watcher:
    """Optimizers that are built before any of them steps are taken for the players of one game."""

    def __init__(self, folder: str) -> None:
        self._folder = Path(folder)
        self._waiting: dict[Optimizer, str | None] = {}
        self._monitors: list[Monitor] = []

    def add(self, optimizer: Optimizer, name: str | None) -> None:
        """Watch it from the first step of its game."""
        trained = trained_by(optimizer)
        # A script may build one twice, as when it resumes, and a wrapper shares its weights.
        self._waiting = {old: n for old, n in self._waiting.items() if trained_by(old) != trained}
        self._waiting[optimizer] = name
        listen_to_all_steps(self._attach, True)

    def close(self) -> None:
        """Detach from all, and print each game's verdict."""
        listen_to_all_steps(self._attach, False)
        for monitor in self._monitors:
            monitor.close()
        self._waiting, self._monitors = {}, []

    def _attach(self, stepping: Optimizer, *_: Any) -> None:
        if self._waiting and stepping in map(zero.innermost, self._waiting):
            waiting, self._waiting = self._waiting, {}
            earlier = [monitor for new in waiting for monitor in self._watching(new)]
            if all(map(self._watching, waiting)):
                return  # They have only been rebuilt, and their monitor follows them.
            for monitor in earlier:  # such as that of a generator's pretraining
                monitor.close()
            game = len(self._monitors) + 1
            folder = self._folder / f"game_{game}" if game > 1 else self._folder
            self._monitors.append(Monitor(_by_name(waiting), folder))

    def _watching(self, optimizer: Optimizer) -> list[Monitor]:
        """Return the open monitors that watch some of this optimizer's weights."""
        return [monitor for monitor in self._monitors if monitor._watches_of(optimizer)]


def _by_name(names: dict[Optimizer, str | None]) -> Any:
    """As `Monitor` takes them, with any generator first."""
    if len(names) == 1:
        return next(iter(names))
    named: dict[str, Optimizer] = {}
    for number, (optimizer, name) in enumerate(names.items(), 1):
        is_free = name and name not in named
        named[str(name) if is_free else f"{name or UNNAMED}_{number}"] = optimizer
    return dict(sorted(named.items(), key=lambda item: role(item[0]) != GENERATOR))
