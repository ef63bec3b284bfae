"""One watched player's optimizer: how far it is, and what is measured at which of its steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch.nn.parameter import is_lazy
from torch.optim import Optimizer

from .._base import shards, zero
from .._base.options import Group
from .advice import family_of
from .curves import Curves, Sums
from .diagnosis import Player
from .hooks import untraced
from .signs import CYCLE, LAG, PROBES, Probe
from .snapshots import Moment, Source, part

_TAKEOVER = 10  # steps in a row by another optimizer of the same weights, which then is watched


class Pending(NamedTuple):
    """A measurement that waits for its step to end."""

    round_: int
    position: tuple[int, int]
    moment: Moment


class Watch:
    """Measures around a step that `is_due`. A round is an iteration of the slowest player."""

    def __init__(self, optimizer: Optimizer, name: str | None, every: int) -> None:
        self.name, self._every = name, every
        self._probes: dict[str | None, tuple[int, Probe]] = {}  # with the number of their tensors
        self._round = -1  # the last that was measured
        self._hooks: list[Any] = []
        self.pending: Pending | None = None
        self._steps = 0  # the iteration count of an optimizer that has none
        self._foreign_steps = 0
        self._watch(optimizer)

    def attach(self, before: Callable[..., Any], after: Callable[..., None]) -> None:
        """Have these called around each step, with this watch and the hook's arguments."""
        self._callbacks = before, after
        self._hooks = [
            self.optimizer.register_step_pre_hook(untraced(partial(before, self))),
            self.optimizer.register_step_post_hook(untraced(partial(after, self))),
            self.optimizer.register_load_state_dict_post_hook(self._count_earlier_steps),
        ]

    def release(self) -> None:
        """Detach, and free the copies of the weights. The signs stay."""
        for hook in self._hooks:
            hook.remove()
        self._curves, self.pending = Curves(self.source), None
        for _, probe in self._probes.values():
            probe.release()

    def could_follow(self, other: Optimizer) -> bool:
        """Tell whether another optimizer has some of the weights, and no shards are involved.

        A monitor that has been dropped lives on until the garbage collector runs, which differs
        between ranks. With shards, a rank would then wait for sums that the others never send.
        """
        own = self.source.all_params()
        if self.source.zero.spreads(own) or zero.is_zero(other):
            return False
        return not trained_by(other).isdisjoint(map(id, own))

    def note_step_of(self, other: Optimizer) -> None:
        """Go over to an optimizer that the script has built in the place of the watched one."""
        self._foreign_steps += 1
        if self._foreign_steps > _TAKEOVER:
            iteration, _ = self.position()
            self.release()
            self._watch(other)
            self._earlier_iterations = iteration + _TAKEOVER - self.position()[0]
            self.attach(*self._callbacks)

    def note_own_step(self) -> None:
        self._steps, self._foreign_steps = self._steps + 1, 0

    def position(self) -> tuple[int, int]:
        """Return the iteration and the phase."""
        group: Group = next(iter(self.source.groups()), {})
        iteration = group.get("iteration", self._steps)
        return self._earlier_iterations + iteration, group.get("phase", 0)

    def is_due(self, round_: int) -> bool:
        # A restart in mid-iteration begins the same round again, and a critic steps several times.
        is_wanted = round_ % self._every == 0 or round_ % CYCLE in PROBES
        is_new = is_wanted and round_ != self._round
        return is_new and self.position()[1] == 0 and bool(self.source.groups())

    @torch.no_grad()
    def before(self, round_: int) -> Pending:
        is_recorded = round_ % self._every == 0
        moment = Moment(self.source, is_recorded or round_ % CYCLE != LAG)
        if is_recorded:
            self._curves.before(moment)
        return Pending(round_, self.position(), moment)

    @torch.no_grad()
    def after(self, pending: Pending) -> tuple[dict[str, float], Sums] | None:
        """Return the round's record, if it has one."""
        round_, position, moment = pending
        self.pending = None
        if self.position() == position or moment.gradient is None:  # The step was skipped.
            return None
        self._round = round_
        for name, groups in self._players().items() if round_ % CYCLE in PROBES else ():
            weights, gradient = part(moment.weights, groups), part(moment.gradient, groups)
            self._probe(name, groups).look(round_, weights, gradient)
        return self._curves.after(moment.gradient) if round_ % self._every == 0 else None

    def players(self) -> dict[str | None, Player]:
        """Return them by the name in their groups, or under None if the optimizer is one player."""
        players = {}
        for name, groups in self._players().items():
            probe, first = self._probe(name, groups), (groups or self.optimizer.param_groups)[0]
            word = name or str(first.get("player") or self.name or "model")
            title = f"the {word}" if len(word) > 3 else f"player {word}"
            facts = family_of(self.optimizer, first), not groups
            players[name] = Player(title, probe.signs(), probe.history(), *facts)
        return players

    @torch.no_grad()
    def look_for_nan(self) -> None:
        """Check this process's weights as they are now, since a paused player is not measured."""
        for name, groups in self._players().items():
            weights = [p for g in groups for p in g["params"] if not is_lazy(p) and not p.is_meta]
            is_finite = all(shards.local(weight).isfinite().all() for weight in weights)
            self._probe(name, groups).is_finite = is_finite

    def _watch(self, optimizer: Optimizer) -> None:
        self.source = Source(optimizer)
        self.optimizer, self._curves = self.source.optimizer, Curves(self.source)
        self._steps = self._foreign_steps = 0
        self._count_earlier_steps()

    def _count_earlier_steps(self, *_: Any) -> None:
        """Go on from a checkpoint's count, which torch's adaptive optimizers keep."""
        self._earlier_iterations = 0
        if not self.source.zero.outer:  # Under ZeRO a rank may hold no state.
            states = [state for state in self.optimizer.state.values() if isinstance(state, dict)]
            self._steps = max((int(s["step"]) for s in states if "step" in s), default=self._steps)

    def _probe(self, name: str | None, groups: list[Group]) -> Probe:
        """Return the player's probe: a new one if it has gained or lost tensors."""
        tensors = len(self.source.all_params(groups))
        if self._probes.get(name, (None,))[0] != tensors:
            self._probes[name] = tensors, Probe(self.source)
        return self._probes[name][1]

    def _players(self) -> dict[Any, list[Group]]:
        groups = self.source.groups()
        sides = {
            name: [group for group in groups if bool(group.get("maximize")) == maximize]
            for name, maximize in (("minimiser", False), ("maximiser", True))
        }
        return self.source.players() or (sides if all(sides.values()) else {None: groups})


def trained_by(optimizer: Optimizer) -> set[int]:
    """Return the ids of an optimizer's parameters."""
    return {id(param) for group in optimizer.param_groups for param in group["params"]}
