"""TensorBoard curves for a running game, and a diagnosis in words."""

import sys
import weakref
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from torch.optim import Optimizer

from .._base import zero
from .._theory.certificates import Certificate
from ..problems import Problem
from . import sampler
from .board import SIGNS, Board
from .clock import Clock
from .curves import Sums, of_the_game
from .diagnosis import Evidence, Player, diagnose
from .hold import Hold
from .hooks import listen_to_all_steps, untraced
from .losses import Losses, is_loss
from .roles import are_discriminators
from .samples import Quality, measure
from .signs import CYCLE, LONGEST_WINDOW
from .summary import in_words
from .watch import Watch

_attached: "weakref.WeakSet[Monitor]" = weakref.WeakSet()


def _offer_to_the_monitors(optimizer: Optimizer, *_: Any) -> None:
    for monitor in list(_attached):
        monitor._follow_if_rebuilt(optimizer)


class Monitor:
    """Watches the optimizers of a game, draws curves in TensorBoard, and says what to change.

    It attaches through step hooks, so the loop does not change. With several processes, create it
    on every rank: all of them take part in the norms, and only rank 0 writes.

    Args:
        optimizer: Any torch optimizer, wrapped or not; or the pair ``(generator's,
            discriminator's)``; or a dict of optimizers by the players' names.
        writer: A ``SummaryWriter``, or a folder to log into, which needs the ``monitor`` extra.
        every: The number of iterations from one record to the next. With several optimizers,
            those of the one that steps least often.
        name: Added to each tag. A second unnamed monitor on the same log is ``"optimizer_2"``.
        problem: A game with a known solution, to draw the Lyapunov value and the bound as well.
            It goes with one optimizer.
        step: Returns the step at which the losses are logged, to put the curves on their axis.
            By default that is the iteration.
        samples: Returns a batch of real and one of generated samples, for `add_samples`. It is
            called at each record, without gradients, and does not change the training.
        quiet: Whether `close` leaves out the `summary`.

    Examples:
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
        samples: Callable[[], tuple[Any, Any]] | None = None,
    ) -> None:
        if type(every) is not int or every < 1:
            raise ValueError(f"Monitor got every={every!r}. Set it to a whole number above zero.")
        if step is not None and not callable(step):
            raise TypeError(f"Monitor got step={step!r}. Pass a function, such as lambda: step.")
        if samples is not None and not callable(samples):
            raise TypeError(
                f"Monitor got a {type(samples).__name__} as samples=. Pass a function that returns "
                "(real, generated), or give the two batches to add_samples()."
            )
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
        self._clock = Clock(len(self._watches))
        self._samples = samples
        self._quality: tuple[int, Quality] | None = None
        self._losses, self._is_given_losses = Losses(), False
        self._hold, self._judged_round = Hold(), -1
        self._logged = "too short", 0  # the last verdict in the log, and its round
        sides = are_discriminators([str(watch.name) for watch in self._watches]) or [False]
        self._discriminator = self._watches[sides.index(True)] if any(sides) else None
        for watch in self._watches:
            watch.attach(self._before, self._after)
        self._board.lay_out(bool(samples))
        _attached.add(self)
        listen_to_all_steps(_offer_to_the_monitors, True)

    def add_samples(self, real: Any, generated: Any) -> dict[str, float]:
        """Draw and return precision, coverage and variety, and let them join the `verdict`.

        Each is a tensor or an array with a sample, or its features, in each row. About 500 of each
        are enough, and at least 32 are needed.
        """
        quality = measure(real, generated)
        self._quality = self._clock.round, quality
        if self in _attached:
            values = {_join(SIGNS, name): value for name, value in quality._asdict().items()}
            self._write(values, self._clock.round)
        return quality._asdict()

    def add_discriminator_loss(self, loss: Any) -> None:
        """Let the discriminator's loss join the `verdict`. Call it in each iteration.

        The loss shows a discriminator that wins slowly. One that a closure returns to the
        discriminator's ``step()`` needs no call.
        """
        if not is_loss(loss):
            shape = f" of shape {tuple(loss.shape)}" if hasattr(loss, "shape") else ""
            raise TypeError(
                f"Monitor got a {type(loss).__name__}{shape} as the loss. Give a number, or a "
                "tensor with one entry, such as loss.mean()."
            )
        self._is_given_losses = True
        self._losses.add(loss)

    def verdict(self) -> str:
        """Judge the last 1,000 iterations, or the later half of a shorter run.

        One of ``"healthy"``, ``"circling"``, ``"discriminator won"``, ``"step too large"``,
        ``"step too small"``, ``"mode collapse"`` if it has samples, ``"unclear"`` where the signs
        do not decide and, in the first 200 iterations, ``"too short"``. ``"healthy"`` means that
        it has found no fault. A verdict holds until the signs have clearly changed.
        """
        return diagnose(self._evidence_now()).verdict

    def summary(self) -> str:
        """Return the `verdict` in a few lines: what it rests on, and what to change."""
        return in_words(self._evidence_now())

    def close(self) -> None:
        """Detach, log the `summary` and print it to stderr. A writer passed in stays open.

        A ``with`` block ends with this.
        """
        if self not in _attached:
            return
        _attached.discard(self)
        listen_to_all_steps(_offer_to_the_monitors, bool(_attached))
        for watch in self._watches:
            watch.look_for_nan()
            watch.release()
        if self._board.writes and not self._quiet:
            summary = self.summary()
            self._board.write_text(_join(SIGNS, "summary", self.name), summary, self._last_step)
            sys.stderr.write(f"[{_join('Monitor', self.name)}] {summary}\n")  # ranks share it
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
        return [
            player._replace(is_paused=player.is_paused or self._clock.is_paused(place))
            for place, watch in enumerate(self._watches)
            for player in watch.players().values()
        ]

    def _evidence(self) -> Evidence:
        # Samples from the first half of the run say little about its end.
        is_recent = self._quality and 2 * self._quality[0] >= self._clock.round
        quality = self._quality[1] if self._quality and is_recent else None
        return Evidence(self._players(), quality, self._losses.trend(), self._clock.has_bursts)

    def _evidence_now(self) -> Evidence:
        for watch in self._watches if self in _attached else ():
            watch.look_for_nan()
        return self._hold.judged(self._evidence())

    def _watches_of(self, optimizer: Optimizer) -> list[Watch]:
        """Return the watches that could follow an optimizer, while the monitor is open."""
        watches = self._watches if self in _attached else []
        return [watch for watch in watches if watch.could_follow(optimizer)]

    def _follow_if_rebuilt(self, optimizer: Optimizer) -> None:
        inner = zero.innermost(optimizer)
        if not any(watch.optimizer is inner for watch in self._watches):
            related = self._watches_of(optimizer)
            if len(related) == 1:
                related[0].note_step_of(optimizer)

    def _before(self, watch: Watch, _: Any, args: Any, keywords: Any) -> Any:
        """Return the step's arguments if a closure among them has been wrapped."""
        iterations = [other.position()[0] for other in self._watches]
        round_ = self._clock.tick(iterations, self._watches.index(watch))
        pending = watch.pending = watch.before(round_) if watch.is_due(round_) else None
        if self._samples and pending and watch is self._watches[0] and round_ % self.every == 0:
            self.add_samples(*sampler.draw(self._samples, watch.source.all_params()))
        wants_loss = watch is self._discriminator and not self._is_given_losses
        closure = args[1] if len(args) > 1 else keywords.get("closure")
        if not callable(closure):
            return pending.moment.read_gradient() if pending else None
        if not (pending or wants_loss):
            return None

        def observed(*given: Any, **named: Any) -> Any:
            loss = closure(*given, **named)
            if pending:
                pending.moment.read_gradient()
            if wants_loss and is_loss(loss):
                self._losses.add(loss)
            return loss

        if len(args) > 1:
            return (args[0], untraced(observed), *args[2:]), keywords
        return args, keywords | {"closure": untraced(observed)}

    def _after(self, watch: Watch, *_: Any) -> None:
        watch.note_own_step()
        if (pending := watch.pending) and (record := watch.after(pending)):
            scalars = {_join(tag, watch.name): value for tag, value in record[0].items()}
            scalars |= self._new_signs(watch) | self._joint(watch, pending.round_, record[1])
            self._write(scalars, pending.round_)
        if pending and pending.round_ % CYCLE == 0 and pending.round_ != self._judged_round:
            self._judged_round = pending.round_
            self._hold.end_cycle(evidence := self._evidence())
            if self._board.writes:
                self._log_verdict(self._hold.judged(evidence), pending.round_)
        if self._certificate:
            iteration, phase = watch.position()
            if phase == 0 and iteration % self.every == 0:
                self._write(self._certificate.scalars(), iteration)

    def _log_verdict(self, evidence: Evidence, round_: int) -> None:
        """Log it when it changes, and now and then, so that a job that is killed has one."""
        verdict, (last, logged_at) = diagnose(evidence).verdict, self._logged
        if verdict != last or round_ - logged_at >= CYCLE * LONGEST_WINDOW:
            self._logged, tag = (verdict, round_), _join(SIGNS, "running_summary", self.name)
            self._board.write_text(tag, in_words(evidence), self._step_at(round_))

    def _step_at(self, round_: int) -> int:
        return int(self._step()) if self._step else round_

    def _new_signs(self, watch: Watch) -> dict[str, float]:
        """Return the signs of the players that have ended a cycle since they were last drawn."""
        scalars: dict[str, float] = {}
        for name, player in watch.players().items():
            suffix, cycles = _join(name, watch.name), player.history.cycles
            if cycles > self._drawn_cycles.get(suffix, 2):  # Straightness needs three.
                self._drawn_cycles[suffix] = cycles
                signs = player.signs._asdict().items()
                scalars |= {_join(SIGNS, sign, suffix): value for sign, value in signs}
        return scalars

    def _joint(self, watch: Watch, round_: int, sums: Sums) -> dict[str, float]:
        """Return the curves of the whole game, once every optimizer has had this round."""
        self._sums[watch] = round_, sums
        ready = [sums for recorded, sums in self._sums.values() if recorded == round_]
        return of_the_game(ready) if len(ready) == len(self._watches) > 1 else {}

    def _write(self, scalars: dict[str, float], iteration: int) -> None:
        self._last_step = self._step_at(iteration)
        named = {_join(tag, self.name): value for tag, value in scalars.items()}
        self._board.write(named, self._last_step)


def _join(*parts: str | None) -> str:
    return "/".join(filter(None, parts))


def _named(optimizers: Any) -> dict[Any, Optimizer]:
    """Return the optimizers by their players' names. A lone one has none."""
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
    if len({id(zero.innermost(value)) for value in named.values()}) < len(named):
        raise ValueError("Monitor got the same optimizer twice. Pass a joint one by itself.")
    return named
