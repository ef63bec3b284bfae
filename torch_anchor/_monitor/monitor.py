"""TensorBoard curves for a running game, and a diagnosis in words."""

import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import torch
from torch.optim import Optimizer

from .._engine import shards
from .._theory.certificates import Certificate
from ..problems import Problem
from .board import SIGNS, Board
from .curves import Sums, of_the_game
from .diagnosis import Player, diagnose, in_words
from .watch import Watch

_attached: "weakref.WeakSet[Monitor]" = weakref.WeakSet()


class Monitor:
    """Watches the optimizers of a game, draws curves in TensorBoard, and says what to change.

    It attaches through step hooks, so the loop does not change. With several processes, create it
    on every rank: all of them take part in the norms, and only rank 0 writes.

    Args:
        optimizer: Any torch optimizer, wrapped or not; or the pair ``(generator's,
            discriminator's)``; or a dict of optimizers by the players' names.
        writer: A ``SummaryWriter``, or a folder to log into.
        every: The number of iterations from one record to the next. With several optimizers,
            those of the one that steps least often.
        name: Added to each tag. A second unnamed monitor on the same log is ``"optimizer_2"``.
        problem: A game with a known solution, to draw the Lyapunov value and the bound as well.
        step: Returns the step at which the losses are logged, to put the curves on their axis.
            By default that is the iteration.
        quiet: Whether `close` leaves out the `summary`.

    Example:
        >>> import tempfile, torch
        >>> from torch_anchor import Monitor
        >>> x, y = torch.ones(1, requires_grad=True), torch.ones(1, requires_grad=True)
        >>> opt_x, opt_y = torch.optim.SGD([x], 0.05), torch.optim.SGD([y], 0.05, maximize=True)
        >>> with tempfile.TemporaryDirectory() as log, Monitor((opt_x, opt_y), log) as monitor:
        ...     for _ in range(300):
        ...         for opt in (opt_y, opt_x):
        ...             opt.zero_grad()
        ...             (x * y).backward()
        ...             opt.step()
        >>> monitor.verdict()
        'circling'
    """

    def __init__(
        self,
        optimizer: Optimizer | Sequence[Optimizer] | Mapping[str, Optimizer],
        writer: Any,
        every: int = 50,
        *,
        name: str | None = None,
        problem: Problem | None = None,
        step: Callable[[], int] | None = None,
        quiet: bool = False,
    ) -> None:
        if type(every) is not int or every < 1:
            raise ValueError(f"Monitor got every={every!r}. Set it to a whole number above zero.")
        if step is not None and not callable(step):
            raise TypeError(f"Monitor got step={step!r}. Pass a function, such as lambda: step.")
        self._watches = [Watch(opt, player, every) for player, opt in _named(optimizer).items()]
        if problem is not None and len(self._watches) > 1:
            raise ValueError(
                f"Monitor got problem= with {len(self._watches)} optimizers. The bound is that of "
                "one optimizer for both players: build it from problem.param_groups()."
            )
        first = self._watches[0].optimizer
        self._certificate = None if problem is None else Certificate(first, problem)
        self._board = Board(writer)
        self.every, self.name = every, self._free_name(name)
        self._step, self._quiet, self._last_step = step, quiet, 0
        self._sums: dict[Watch, tuple[int, Sums]] = {}
        self._drawn_cycles: dict[str, int] = {}
        self._hooks = []
        for watch in self._watches:
            self._hooks += [
                watch.optimizer.register_step_pre_hook(_untraced(self._before_step, watch)),
                watch.optimizer.register_step_post_hook(_untraced(self._after_step, watch)),
                watch.optimizer.register_load_state_dict_post_hook(watch.count_earlier_steps),
            ]
        self._board.lay_out(adapts=any(player.learned for player in self._players()))
        _attached.add(self)

    def verdict(self) -> str:
        """What the last 1,000 iterations look like, or the later half of a shorter run.

        One of ``"healthy"``, ``"circling"``, ``"discriminator won"``, ``"step too large"``,
        ``"step too small"`` and, in the first 200 iterations, ``"too short"``.
        """
        return diagnose(self._players()).verdict

    def summary(self) -> str:
        """The `verdict` in a few lines: what it rests on, and what to change."""
        return in_words(self._players())

    def close(self) -> None:
        """Detach, log the `summary` and print it to stderr. A writer passed in stays open."""
        if self not in _attached:
            return
        _attached.discard(self)
        for hook in self._hooks:
            hook.remove()
        for watch in self._watches:
            watch.release()
        if self._board.writes and not self._quiet:
            summary = self.summary()
            self._board.write_text(_join(SIGNS, "summary", self.name), summary, self._last_step)
            print(f"[{_join('Monitor', self.name)}] {summary}", file=sys.stderr)
        self._board.close()

    def __enter__(self) -> "Monitor":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _free_name(self, name: str | None) -> str | None:
        taken = {monitor.name for monitor in _attached if monitor._board.place == self._board.place}
        if name not in taken:
            return name
        candidates = (f"{name or 'optimizer'}_{number}" for number in range(2, len(taken) + 2))
        return next(candidate for candidate in candidates if candidate not in taken)

    def _players(self) -> list[Player]:
        return [player for watch in self._watches for player in watch.players().values()]

    def _before_step(self, watch: Watch) -> None:
        round_ = min([other.position()[0] for other in self._watches])
        watch.pending = watch.before(round_) if watch.is_due(round_) else None

    def _after_step(self, watch: Watch) -> None:
        watch.steps += 1
        if (pending := watch.pending) and (record := watch.after(pending)):
            scalars = {_join(tag, watch.name): value for tag, value in record[0].items()}
            scalars |= self._new_signs(watch) | self._joint(watch, pending.round_, record[1])
            self._write(scalars, pending.round_)
        if self._certificate:
            iteration, phase = watch.position()
            if phase == 0 and iteration % self.every == 0:
                self._write(self._certificate.scalars(), iteration)

    def _new_signs(self, watch: Watch) -> dict[str, float]:
        """The signs of the players that have ended a cycle since they were last drawn."""
        scalars: dict[str, float] = {}
        for name, player in watch.players().items():
            suffix, cycles = _join(name, watch.name), player.history.cycles
            if cycles > self._drawn_cycles.get(suffix, 2):  # Straightness needs three.
                self._drawn_cycles[suffix] = cycles
                signs = player.signs._asdict().items()
                scalars |= {_join(SIGNS, sign, suffix): value for sign, value in signs}
        return scalars

    def _joint(self, watch: Watch, round_: int, sums: Sums) -> dict[str, float]:
        """The curves of the whole game, once each of several optimizers has had this round."""
        self._sums[watch] = round_, sums
        ready = [sums for recorded, sums in self._sums.values() if recorded == round_]
        return of_the_game(ready) if len(ready) == len(self._watches) > 1 else {}

    def _write(self, scalars: dict[str, float], iteration: int) -> None:
        self._last_step = int(self._step()) if self._step else iteration
        named = {_join(tag, self.name): value for tag, value in scalars.items()}
        self._board.write(named, self._last_step)


def _untraced(method: Callable[[Watch], None], watch: Watch) -> Callable[..., None]:
    """A hook that torch.compile leaves alone. Its guard would cost more than most calls do."""
    guarded = torch.compiler.disable(method)
    return lambda *_: (guarded if torch.compiler.is_compiling() else method)(watch)


def _join(*parts: str | None) -> str:
    return "/".join(filter(None, parts))


def _named(optimizers: Any) -> dict[Any, Optimizer]:
    """The optimizers by their players' names. A lone one has none."""
    if isinstance(optimizers, Mapping):
        named: dict[Any, Any] = {str(name): value for name, value in optimizers.items()}
    elif not isinstance(optimizers, list | tuple):
        named = {None: optimizers}
    elif len(optimizers) in (1, 2):
        names = ("generator", "discriminator") if len(optimizers) == 2 else (None,)
        named = dict(zip(names, optimizers, strict=True))
    else:
        named = {}
    if not named:
        raise ValueError(
            f"Monitor got {len(optimizers)} optimizers without names. Pass the generator's and "
            "the discriminator's, or a dict of any number by their players' names."
        )
    for value in named.values():
        if not isinstance(value, Optimizer):
            raise TypeError(f"Monitor got a {type(value).__name__}. Pass an optimizer first.")
    if len({id(shards.unwrap(value)) for value in named.values()}) < len(named):
        raise ValueError("Monitor got the same optimizer twice. Pass a joint one by itself.")
    return named
