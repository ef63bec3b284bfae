"""Decides what to build in the place of each of torch's optimizers, and says so."""

import contextlib
import inspect
import multiprocessing.util
import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Optimizer

from .._average.optimizer import MinimaxOptimizer
from .._base import options
from .._monitor.roles import role
from .._soap.handover import adam_state_dict
from . import constructors, report, successors
from .naming import network_names
from .report import Outcome, calling_line, counted, say
from .settings import LEAVE, Settings
from .successors import Successor
from .twins import Twins
from .watching import Watcher

Labels = str | int | Sequence[str | int]


@contextlib.contextmanager
def replace_adam(
    *,
    monitor: str | os.PathLike[str] | None = None,
    keep_adam: bool = False,
    average: bool = True,
    save_average: bool = False,
    average_folder: str | os.PathLike[str] | None = None,
    optimizer: str = "soap",
    adam_units: bool = False,
    step_scale: float | None = None,
    generator: Labels = (),
    discriminator: Labels = (),
    leave: Labels = (),
) -> Iterator[list[MinimaxOptimizer]]:
    """Inside the block, ``torch.optim.Adam`` and ``AdamW`` build one of our optimizers.

    It says on stderr what it replaces or leaves alone, and at the end what each has done. It holds
    for all threads of this process. For new processes, use ``python -m torch_anchor``.

    Args:
        monitor: A folder, into which a `Monitor` of all optimizers logs until the block ends.
        keep_adam: Replace nothing, for a monitored run to compare with, or to go back to Adam: it
            then loads the checkpoints of `MinimaxSOAP`, through `adam_state_dict`.
        average: Whether the optimizers keep a moving average of the weights.
        save_average: Copy each file of trained weights that is saved inside the block, with the
            averaged weights in their place. The folder ``.averaged`` mirrors the files' paths.
        average_folder: Do that with this folder.
        optimizer: ``"soap"`` builds `MinimaxSOAP`, also for ``RMSprop``. ``"adam"`` builds
            `MinimaxAdam` and `MinimaxAdamW`.
        adam_units: Every layer takes the given lr as its step, also one that looks fresh.
        step_scale: A factor on every step.
        generator: The optimizers that train a generator, where the names do not tell. Name each by
            its network's variable, its number or its line: ``"netG"``, 1 or ``"train.py:142"``.
        discriminator: Likewise, those that train a discriminator.
        leave: Likewise, those that are not to be replaced.

    Yields:
        The list of the new optimizers, which fills as they are built.

    Examples:
        >>> import torch
        >>> from torch.optim import Adam
        >>> with replace_adam() as optimizers:
        ...     opt = Adam([torch.ones(1)], lr=2e-4)
        >>> type(opt).__name__, optimizers == [opt]
        ('MinimaxSOAP', True)
    """
    settings = Settings(**options.arguments(locals()))
    optimizers: list[MinimaxOptimizer] = []
    replacement = Replacement(settings, optimizers.append)
    constructors.take_over(replacement)
    try:
        yield optimizers
    finally:
        constructors.give_back(replacement)
        replacement.conclude()


class Identity(NamedTuple):
    """Who an optimizer is."""

    title: str
    """Enough to find it: its network, its size, and the line that builds it."""
    name: str | None
    """A name that tells a generator from a discriminator."""
    choice: str | None
    """What the user has chosen for it."""


class Replacement:
    """One block or launch. A launch's processes each touch the file ``traces`` once they report."""

    def __init__(
        self,
        settings: Settings,
        collect: Callable[[MinimaxOptimizer], None] = lambda _: None,
        traces: Path | None = None,
    ) -> None:
        self.settings, self._collect, self._traces = settings, collect, traces
        places = settings.average_folder, settings.origin
        self._twins = Twins(*places) if settings.save_average else None
        self._forget()
        self._process = os.getpid()

    def until_the_process_ends(self) -> None:
        """Begin to replace, underneath any block that is open, and `conclude` at the exit."""
        constructors.take_over(self, is_outermost=True)
        self._process = 0

    def conclude(self) -> None:
        """Say what has been done, or why nothing was replaced."""
        if self._watcher:
            self._watcher.close()
        for outcome in self._outcomes:
            outcome.tell()
        for label in (label for label in self.settings.labels if label not in self._labels):
            say(f"No optimizer went by {label!r}. Name one by its number, or as it is named above.")
        if self._twins:
            self._twins.close()
        elif self.settings.average and any(outcome.steps for outcome in self._outcomes):
            flag = report.option("save_average", True, bool(self._traces))
            say(f"The averaged weights are often better. {flag} saves them too.")
        if not self._built and not self._traces:
            say("Replaced nothing: no torch optimizer was built inside the block.")
        elif self._built and not self._outcomes and not self.settings.keep_adam:
            say("Replaced nothing: every optimizer was left alone, for the reasons above.")

    def construct(self, optimizer: Any, params: Any, *args: Any, **keywords: Any) -> None:
        """In the place of the constructor of one of torch's classes that is to be replaced."""
        kind = type(optimizer)
        if isinstance(params, Tensor):  # for torch's own error
            return constructors.originals[kind](optimizer, params, *args, **keywords)
        params = successors.reusable(params)
        for name in successors.OUR_OPTIONS:  # from the defaults of one that was replaced
            keywords.pop(name, None)
        arguments = inspect.signature(constructors.originals[kind]).bind(
            optimizer, params, *args, **keywords
        )
        identity = self._identify(successors.tensors_in(params))
        successor = self._successor(kind, arguments, identity)
        if isinstance(successor, str):
            constructors.originals[kind](optimizer, params, *args, **keywords)
            optimizer.register_load_state_dict_pre_hook(lambda own, d: adam_state_dict(d, own))
            return self.leave_alone(optimizer, successor, identity)
        successor.take_over(optimizer, params)
        title = f"{successor.kind.__name__} {identity.title}"
        say(f"Replaced {kind.__name__} with {title}.")
        player, is_launched = successor.options["player"], bool(self._traces)
        report.explain_player(player, bool(identity.choice), self._built, is_launched)
        if self.settings.optimizer == "soap" and not self._outcomes:
            report.explain_checkpoints(is_launched)
        self._outcomes.append(Outcome(optimizer, title, is_launched))
        self._collect(optimizer)
        if self._twins:
            self._twins.add(optimizer)
        return self._watch(optimizer, identity)

    def leave_alone(self, optimizer: Any, reason: str, identity: Identity | None = None) -> None:
        """Say why an optimizer that has been built is what it was asked to be."""
        identity = identity or self._identify(successors.tensors_in(optimizer.param_groups))
        say(f"Left {type(optimizer).__name__} alone {identity.title}: {reason}.")
        self._watch(optimizer, identity)

    def _identify(self, params: list[Tensor]) -> Identity:
        self._enter_process()
        self._built += 1
        if outer := constructors.zero_under_construction():
            params = successors.tensors_in(outer.param_groups)
        names, line = network_names(params), calling_line()
        labels = [*names, line, str(self._built)]
        self._labels.update(labels)
        name, choice = next(filter(role, names), None), self.settings.choice_for(labels)
        title = ", ".join(filter(None, [name, counted(len(params), "tensor"), line]))
        return Identity(f"({title})", name if choice in (None, LEAVE) else choice, choice)

    def _successor(
        self, kind: type, arguments: inspect.BoundArguments, identity: Identity
    ) -> Successor | str:
        """Return what is to be built in the place of ``kind``, or the reason to leave it alone."""
        settings, is_soap = self.settings, self.settings.optimizer == "soap"
        if settings.keep_adam or identity.choice == LEAVE:
            return "Adam is to be kept" if settings.keep_adam else "you have asked for that"
        if is_soap:
            arguments.apply_defaults()
        _, (_, params), *given = arguments.arguments.items()
        ours: dict[str, Any] = {
            "player": role(identity.name or ""),
            "step_scale": settings.step_scale,
        }
        ours |= {"relative_step": False} if settings.adam_units else {}
        ours |= {} if settings.average else {"average": False}
        translate = successors.minimax_soap if is_soap else successors.minimax_adam
        try:
            successor = translate(kind, params, dict(given), ours)
            successor.rehearse()
        except (TypeError, ValueError) as error:
            return str(error).removesuffix(".")
        return successor

    def _watch(self, optimizer: Optimizer, identity: Identity) -> None:
        if self._watcher:
            self._watcher.add(constructors.zero_under_construction() or optimizer, identity.name)

    def _enter_process(self) -> None:
        """A forked worker reports on its own optimizers. It skips atexit, but not `Finalize`."""
        if self._process != os.getpid():
            self._process = os.getpid()
            self._forget()
            multiprocessing.util.Finalize(None, self.conclude, exitpriority=100)
        if self._traces:
            self._traces.touch()

    def _forget(self) -> None:
        self._built = 0
        self._labels: set[str] = set()
        self._outcomes: list[Outcome] = []
        self._watcher = Watcher(self.settings.monitor) if self.settings.monitor else None
