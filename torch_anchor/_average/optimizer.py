"""The base of the optimizers that take one gradient a step and keep an average of the weights."""

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT
from torch.utils.weak import WeakIdKeyDictionary

from .._base import buffers, checkpoint, options, shards, writes
from .._base.buffers import COUNTER, REMAINDER, STEP_COUNT, WIDER, Buffer, Declaration
from .._base.checkpoint import Entries
from .._base.lists import sparse_error
from .._base.optimizer import BaseOptimizer
from .._base.options import Group
from . import ema
from .player import Player, players

FORMAT_VERSION = 5
_PROBE_PERIOD = 7  # steps between two looks for loaded weights on a device, where each is dear


class Work(NamedTuple):
    """What is left of a step once it has been planned."""

    is_compiling: bool
    moves: list[Callable[[], None]]  # which the compiler makes one graph of
    endings: list[Callable[[], None]]


class MinimaxOptimizer(BaseOptimizer):
    """The base of `MinimaxSOAP`, and of any optimizer that should have their average.

    A subclass declares its state in `buffers` and writes its rule in `update`. The base adds the
    moving average with `eval` and `train`, ``maximize``, option checks, checkpoints, 16-bit weights
    and the training stacks.

    Args:
        average: The decay of the EMA, which it reaches after a warm-up. True stands for 0.999.
            It takes one copy of the weights, and False saves that.

    Examples:
        >>> class SignDescent(MinimaxOptimizer):
        ...     def update(self, weights, gradient, state, group):
        ...         weights.sub_(gradient.sign(), alpha=group["lr"])
        >>> z = torch.ones(1)
        >>> opt = SignDescent([z], lr=0.3, average=0.99)
        >>> for _ in range(2000):  # z jumps between 0.1 and -0.2
        ...     z.grad = z.clone()
        ...     opt.step()
        >>> _ = opt.eval()
        >>> round(z.item(), 2)
        -0.05
    """

    _probe_key = "sample"

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor,
        *,
        maximize: bool = False,
        average: bool | float = True,
        **keywords: Any,
    ) -> None:
        super().__init__(params, {"lr": lr, **keywords, "maximize": maximize, "average": average})

    def buffers(self, param: Tensor, group: Group) -> Mapping[str, Buffer | None]:
        """Declare the tensors that are kept for a parameter, from its first gradient on."""
        return {}

    def update(
        self, weights: Tensor, gradient: Tensor, state: dict[str, Tensor], group: Group
    ) -> None:
        """Move one parameter's ``weights`` in place, and leave ``gradient`` as it is.

        Both have 32 bits or more, and ``maximize`` is applied. ``state["step"]`` counts from 1.
        """
        raise NotImplementedError

    def check(self, group: Group) -> None:
        """Raise ValueError for a group whose options are not allowed, as it is added or loaded."""
        own = {"capturable": options.FLAG}
        options.check_values(type(self).__name__, group, self._option_names(group), own)

    def _consume_gradient(self) -> None:
        moves, endings = self._begin_step(torch.compiler.is_compiling())
        for move in moves:
            move()
        self._end_step(endings)

    @torch.compiler.disable
    def _begin_step(self, is_compiling: bool) -> tuple[list[Any], list[Any]]:
        self._check_step()
        stepping, work = [], Work(is_compiling, [], [])
        for player in players(self):
            grads = [param.grad for param in player.all_params if param.grad is not None]
            for grad in (grad for grad in grads if grad.layout is not torch.strided):
                raise sparse_error(grad)
            stepping += [player] if grads else []
        if stepping:
            self.train()
        for player in stepping:
            player.prepare(stepping=True)
        for player in stepping:
            self._writes.before_step(player.key, player.all_params)
            iteration = player.groups[0]["iteration"] + 1
            for group in player.groups:
                group["iteration"] = iteration
            self._step_player(player, work)
            work.endings.append(partial(self._writes.after_step, player.key, player.all_params))
        return work.moves, work.endings

    @torch.compiler.disable
    def _end_step(self, endings: list[Callable[[], None]]) -> None:
        for ending in endings:
            ending()
        self._publish(broadcast=False)

    def _step_player(self, player: Player, work: Work) -> None:
        """The average takes in the weights that a step starts from, with the loop's edits."""
        steps, averaged, usual = player.numbers()
        probe, first = player.memo.get("probe"), player.groups[0]
        # The iteration also counts the steps behind a gate, and misses the replays of a graph.
        is_counted = player.may_read or first.get("capturable")
        compares = is_counted or first["iteration"] % _PROBE_PERIOD == 0
        before = probe.read() if probe else None
        if probe and compares:
            was_replaced, usual = probe.compare(before, usual, player.zero, player.may_read)
            averaged = averaged - averaged * was_replaced
            probe.deferred.clear()
        elif probe:
            probe.defer(before)
        steps = steps + 1
        for group in player.groups:
            k = steps if player.may_read or group.get("capturable") else group["iteration"]
            blend = ema.blender(group, averaged)
            self._descend(player, group, blend, k, work)
            for param in (param for param in player.held(group) if param.grad is None):
                blend.apply(self.state[param], param)
        player.keep([steps, averaged + 1 if probe else 0 * averaged, usual])
        if probe:
            work.endings.append(partial(probe.record, before))

    def _descend(self, player: Player, group: Group, blend: ema.Blend, k: Any, work: Work) -> None:
        """Take step k for each parameter that has a gradient, after the ``blend``."""
        for param in (param for param in group["params"] if param.grad is not None):
            entry, gradient = self.state[param], shards.gradient(param)
            entry[COUNTER] += 1
            with buffers.exact_weights(param, entry) as weights:
                blend.apply(entry, weights)
                gradient = (-gradient if group["maximize"] else gradient).to(weights.dtype)
                self.update(weights, gradient, entry, group)

    def _declared(self, param: Tensor, group: Group) -> Declaration:
        return {
            **self.buffers(param, group),
            COUNTER: STEP_COUNT,
            **ema.declare(group),
            REMAINDER: Buffer() if param.dtype in WIDER else None,
        }

    def _state_outline(self, group: Group) -> Any:
        """Return what `_declared` depends on, beside which of the options are set."""
        return ema.declare(group)

    # The average.

    def _is_evaluating(self, group: Group) -> bool:
        return bool(group.get("shows_average"))

    @torch.no_grad()
    def _trusted(self, player: Player) -> set[Tensor]:
        """Return the parameters that `eval` would swap. Those that are shown already stay."""
        if player.shows_average() or not any(map(ema.exists, player.groups)):
            return set()
        player.prepare(stepping=False)
        others = self._evaluating_with()
        shown = {param for other in others for param in other._all_params()}
        return ema.trusted(player, shown) - {param for other in others for param in other.state}

    def _enter_eval_mode(self) -> None:
        if self._is_in_eval_mode():
            return
        with self._own_writes():
            for player in players(self):
                trusted = self._trusted(player)
                # Under ZeRO a rank may hold none, and all ranks must agree on the mode.
                if player.zero.add_up(player.like + len(trusted)):
                    for group in filter(ema.exists, player.groups):
                        ema.swap_in(player, group, trusted)

    def _leave_eval_mode(self) -> None:
        with self._own_writes():
            for player in players(self):
                player.prepare(stepping=False)
                for group in filter(self._is_evaluating, player.groups):
                    ema.swap_out(player, group)
            for group in self.param_groups:  # also one that has been emptied since
                group["shows_average"] = False

    # Groups and checkpoints.

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        return saved | {"state": _without_views(saved["state"])}

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"state": defaultdict(dict, _without_views(self.state))}

    def _create_attributes(self) -> None:
        super()._create_attributes()
        self._writes = writes.Writes()
        self._memos: dict[int, dict[Any, Any]] = {}  # what each player keeps between steps
        self._step_counts = WeakIdKeyDictionary()  # the host's copy of each counter, in a list

    def _after_load(self) -> None:
        self._memos.clear()
        super()._after_load()

    def _own_entries(self, group: Group) -> Group:
        counters = {"iteration": 0, "averaged": (0.0, 0.0, 0.0), "shows_average": False}
        return {"method": type(self).__name__, "format_version": FORMAT_VERSION, **counters}

    def _fill_in(self, group: Group) -> None:
        self.check(group)
        options.check_first_lr(type(self).__name__, group, self.defaults)

    def _pack_group(self, group: Group, entries: Entries) -> None:
        group["saved_at"] = checkpoint.most_steps(entries)

    def _unpack_group(self, old: Group, live: Group, entries: Entries) -> tuple[Group, Entries]:
        own = self._own_entries(live)
        if old.get("method") != live["method"] or was_left_behind(old, entries):
            group, entries = self._from_other(old, live | own, entries)
        else:
            checkpoint.check_version(old, FORMAT_VERSION)
            checkpoint.require(own, old, "a parameter group")
            group = checkpoint.restored(old, live, self._option_names(live))
            group["averaged"] = tuple(map(float, old["averaged"]))
            group.update({"capturable": live["capturable"]} if "capturable" in live else {})
            for (key, entry), param in zip(entries.items(), live["params"], strict=True):
                if entry and not torch.nn.parameter.is_lazy(param):
                    names = set(buffers.needed(self._declared(param, group))) - {REMAINDER}
                    checkpoint.require(sorted(names), entry, f"the state of parameter {key!r}")
        group.pop("saved_at", None)
        self.check(group)
        return group, {key: entry for key, entry in entries.items() if entry}

    def _from_other(self, old: Group, new: Group, entries: Entries) -> tuple[Group, Entries]:
        """Return the ``new`` group and a state that continue another optimizer's run."""
        raise self._refusal(old, "")

    def _refusal(self, old: Group, others: str) -> ValueError:
        return ValueError(
            f"The checkpoint was saved by {old.get('method', 'another optimizer')}, and "
            f"{type(self).__name__} takes its own{others}. Keep the weights, and start a new "
            "optimizer."
        )


def was_left_behind(group: Group, entries: Entries) -> bool:
    """Tell whether torch's Adam has trained on. It keeps our entries, and does not update them."""
    return checkpoint.most_steps(entries) > group.get("saved_at", torch.inf)


def _without_views(state: Mapping[Any, Any]) -> dict[Any, Any]:
    """Copy the tensors that are views, since a pickle would hold the whole base for each."""

    def own(value: Any) -> Any:
        return value.clone() if getattr(value, "_base", None) is not None else value

    return {
        key: {name: own(value) for name, value in entry.items()} if type(entry) is dict else entry
        for key, entry in state.items()
    }
