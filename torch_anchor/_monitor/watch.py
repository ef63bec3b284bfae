"""One watched optimizer: how far it is, and what is measured at which of its steps."""

from typing import Any

import torch

from .._core.options import Group
from .curves import Curves, Sums
from .diagnosis import Player
from .signs import CYCLE, PROBES, Probe
from .snapshots import Moment, Source, part


class Watch:
    """Call `before` and `after` around each step. A round is an iteration of the slowest player."""

    def __init__(self, optimizer: torch.optim.Optimizer, name: str | None, every: int) -> None:
        self.source, self.name = Source(optimizer), name
        self.optimizer, self._every = self.source.optimizer, every
        self._curves = Curves(self.source)
        self._probes: dict[str | None, Probe] = {}
        self._steps = 0
        self._seen = self._round = -1
        self._started_at = (0, 0)
        self._moment: Moment | None = None
        self.count_earlier_steps()

    def count_earlier_steps(self, *_: Any) -> None:
        """Go on from a checkpoint's count, which torch's adaptive optimizers keep."""
        if self.source.zero is None:  # Under ZeRO a rank may hold no state.
            states = [state for state in self.optimizer.state.values() if isinstance(state, dict)]
            self._steps = max((int(s["step"]) for s in states if "step" in s), default=self._steps)

    def position(self) -> tuple[int, int]:
        """The iteration and the phase."""
        group = self.optimizer.param_groups[0]
        return group.get("iteration", self._steps), group.get("phase", 0)

    def before(self, round_: int) -> None:
        self._round, self._started_at, self._moment = round_, self.position(), None
        is_recorded = round_ % self._every == 0
        # A restart in mid-iteration begins the same iteration again, and a critic takes several.
        if self._started_at[1] or round_ == self._seen:
            return
        if is_recorded or round_ % CYCLE in PROBES:
            with torch.no_grad():
                self._moment = Moment(self.optimizer.param_groups)
                if is_recorded:
                    self._curves.before(self._moment)

    def after(self) -> tuple[int, dict[str, float], Sums] | None:
        """The round and its record, if this step has one."""
        self._steps += 1
        moment, self._moment = self._moment, None
        if moment is None or self.position() == self._started_at:
            return None
        self._seen = self._round
        with torch.no_grad():
            for name, groups in self._players().items() if self._round % CYCLE in PROBES else ():
                probe = self._probes.setdefault(name, Probe(self.source))
                probe.look(self._round, part(moment.weights, groups), part(moment.field, groups))
            if self._round % self._every == 0:
                return self._round, *self._curves.after(moment)
        return None

    def players(self) -> dict[str | None, Player]:
        """By the name in their groups, or under None for an optimizer that is one player."""
        players = {}
        for name, (first, *_) in self._players().items():
            probe = self._probes.get(name) or Probe(self.source)
            learned = self.source.learned(first)
            word = name or self.name or "model"
            title = f"the {word}" if len(word) > 3 else f"player {word}"
            players[name] = Player(title, probe.signs(), probe.history(), learned)
        return players

    def release(self) -> None:
        self._curves, self._moment = Curves(self.source), None
        for probe in self._probes.values():
            probe.release()

    def _players(self) -> dict[Any, list[Group]]:
        return self.source.players() or {None: self.optimizer.param_groups}
