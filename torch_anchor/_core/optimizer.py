"""The state machine that all optimizers share: each ``step()`` consumes one gradient."""

import contextlib
import inspect
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import constraints
from .._engine import shards
from .._engine.buffers import REMAINDER, fit
from .._engine.jobs import Job, bind
from .._engine.kernels import run_traceable
from .._engine.vectors import Vectors
from . import checkpoint, options, restarts, schedule
from .options import Group, TheoryWarning
from .sequences import Coefficients, StepRule

Phase = Callable[[Vectors, Group], None]

_COMMON_DEFAULTS = {
    "anchor": "fixed",
    "c0": None,
    "condition_number": 1.0,
    "restart": None,
    "maximize": False,
}


class AnchoredOptimizer(torch.optim.Optimizer):
    """The base of all methods: it owns phases, state, option checks and checkpoints.

    A method passes its options to this constructor and defines `phases`. Its buffer ``lead`` is
    how far the weights are ahead of the pulled point w = z + β(z̄ − z). Holding that offset, and
    no copy of the iterate, is what lets a user's edits to the weights count.
    """

    def __new__(cls, *args: Any, **keywords: Any) -> Any:
        known = inspect.signature(cls.__init__).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in known.values()):
            for name in keywords.keys() - known.keys():
                raise TypeError(options.unknown_option(cls.__name__, name, list(known)[2:]))
        return super().__new__(cls)

    def __init__(self, params: ParamsT, lr: float | Tensor | None, **keywords: Any) -> None:
        self._zero = shards.constructing_zero()
        self._open_blocks: list[list[tuple[Tensor, Tensor]]] = []
        self._warned: set[str] = set()
        super().__init__(params, {"lr": lr, **_COMMON_DEFAULTS, **keywords})

    # What a method defines.

    def phases(self) -> Sequence[Phase]:
        """The updates of the current iteration, one for each gradient that it takes."""
        raise NotImplementedError

    def buffers(self, group: Group) -> tuple[str, ...]:
        """The names of the tensors that are kept for each parameter."""
        names = ("lead",) if group["anchor"] == "none" else ("anchor", "lead")
        return (*names, "normal") if group.get("constraint") else names

    def step_rule(self, group: Group) -> StepRule:
        """The method's best and largest step, its decay, and its β."""
        return StepRule()

    def to_iterate(self, v: Vectors, group: Group) -> None:
        """Take the weights to the iterate. By default they look ahead in phase 1 alone."""
        if group["phase"] == 1:
            self._undo_look_ahead(v, self.coefficients(group).beta)
            v.weights.project_(group.get("constraint"), 0.0)  # rounding may have left the set

    def _check(self, group: Group) -> None:
        """Refuse a complete group whose options are not allowed."""
        options.check_values(group["method"], group, self.defaults)
        if group.get("constraint") and group["anchor"] in options.ANCHOR_SIGN:
            raise ValueError(
                f"{group['method']} got a constraint with anchor={group['anchor']!r}. That anchor "
                "moves along G, which need not vanish at a constrained solution. Use "
                "anchor='fixed', 'average' or 'none'."
            )

    def _complete(self, group: Group) -> None:
        """Fill in the options that follow from others."""
        schedule.complete(group, self.step_rule(group))

    def _final_step(self, group: Group) -> float:
        """The step size s in the moving anchor's condition c_∞ · s >= 1."""
        return schedule.final_step(group, self.step_rule(group))

    def _counters(self) -> Group:
        """The plain values, beside the options, with which a group begins."""
        fixed = {"iteration": 0, "phase": 0, "restarts": 0, "idle": (), "nominal_lr": 1.0}
        return {**fixed, **checkpoint.fresh_counters(), **restarts.memory()}

    def _decide(self) -> None:
        """Look at the new gradient before its phase is planned. May change the counters only."""
        adaptive = [group for group in self.param_groups if group["restart"] == "adaptive"]
        if not adaptive or self.phase != 0:
            return
        residual = restarts.residual(self.param_groups, self.state, self._zero)
        due = restarts.is_due(adaptive[0], residual)
        for group in adaptive:
            if due:
                self._forget(group)
            if group["age"] == 0:
                group["first_residual"] = residual

    # What a user calls.

    @property
    def iteration(self) -> int:
        """The number of whole iterations so far. A restart does not reset it."""
        return self.param_groups[0]["iteration"]

    @property
    def phase(self) -> int:
        """The number of gradients that the current iteration has consumed."""
        return self.param_groups[0]["phase"]

    def coefficients(self, group: Group, *, ahead: bool = False) -> Coefficients:
        """The step size, β, γ and c of the group's current iteration, or of the one ``ahead``."""
        rule = self.step_rule(group)
        if ahead:
            group = {**group, **schedule.advanced(group, rule)}
        return schedule.coefficients(group, rule)

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Consume the gradient in ``.grad``, and leave the weights where the next one is needed.

        ``closure`` is called once, first, and its result is returned. A parameter without a
        gradient is left alone, and with no gradient at all nothing happens.
        """
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            for work in self._advance(torch.compiler.is_compiling()):
                run_traceable(*work)
        return loss

    def extrapolation(self, closure: Callable[[], Any] | None = None) -> Any:
        """`step`, after a check that a look-ahead is next, for loops written for extragradient."""
        look_ahead = getattr(self, "look_ahead", None)
        if self.phases()[self.phase] != look_ahead:
            reason = f"it is in phase {self.phase}" if look_ahead else "it has no such phase"
            raise RuntimeError(
                f"extrapolation() takes the look-ahead of {self.param_groups[0]['method']}, but "
                f"{reason}. Call step() here."
            )
        return self.step(closure) if closure else self.step()

    def restart(self) -> None:
        """Start over from the iterate: the weights and the anchor go there, and k returns to zero.

        Adam's moments and `iteration` carry on. To start from other weights, load them afterwards.
        """
        self._refuse_in_block("restart()")
        self._read_from_zero()
        for group in self.param_groups:
            self._go_to(group)
        for group in self.param_groups:
            self._forget(group)
            group["phase"] = 0
        if self._zero:
            self._zero._sync_param_groups(self.param_groups, self._zero.param_groups)
        self._publish_weights()

    def at_iterate(self) -> contextlib.AbstractContextManager[None]:
        """Show the method's iterate z^k in the weights, and restore them bit for bit afterwards."""
        return self._showing(anchor=False)

    def at_anchor(self) -> contextlib.AbstractContextManager[None]:
        """Like `at_iterate`, for the anchor. With ``anchor="none"`` it shows the iterate."""
        return self._showing(anchor=True)

    @torch.compiler.disable
    def add_param_group(self, param_group: Group) -> None:
        """Add a group, at any phase. It joins with an anchor and a k of its own."""
        self._refuse_in_block("add_param_group()")
        super().add_param_group(dict(param_group) if type(param_group) is dict else param_group)
        group = self.param_groups.pop()  # it goes back in once nothing can fail
        first = self.param_groups[0] if self.param_groups else {}
        method = first.get("method", type(self).__name__)
        options.check_keys(method, group.keys() - self._counters().keys(), self.defaults)
        if len(set(group["params"])) != len(group["params"]):
            raise ValueError(f"{method} got a parameter twice in one group. List each one once.")
        group.update({name: options.plain(name, group[name]) for name in self.defaults})
        group.update(self._counters(), method=method, format_version=checkpoint.FORMAT_VERSION)
        group.update(iteration=first.get("iteration", 0), phase=first.get("phase", 0))
        implied = {"lr"} if group["lr"] is None and "lipschitz" in group else set()
        options.check_values(method, group, [n for n in self.defaults if n not in implied])
        self._complete(group)
        self._check(group)
        smallest_c0 = schedule.smallest_c0(self._final_step(group))
        group["c0"] = group["c0"] or 1.01 * smallest_c0
        for message in schedule.objections(group, self.step_rule(group), smallest_c0):
            if message not in self._warned:
                self._warned.add(message)
                warnings.warn(message, TheoryWarning, stacklevel=options.caller_level())
        ready = [param for param in group["params"] if not torch.nn.parameter.is_lazy(param)]
        for param in ready if group.get("constraint") else ():
            if not (param.is_meta or shards.is_sharded(param)):
                constraints.rehearse(group["constraint"], param)
        self.state.update({param: fit(param, self.buffers(group), {}) for param in ready})
        self.param_groups.append(group)

    def state_dict(self) -> dict[str, Any]:
        """The whole state, at any phase, in a form that loads with ``weights_only=True``."""
        self._refuse_in_block("state_dict()")
        # Parameters may have been cast, moved or swapped since the last step.
        fitted = {
            param: fit(param, self.buffers(group), self.state[param])
            for group in self.param_groups
            for param in group["params"]
            if not torch.nn.parameter.is_lazy(param)
        }
        self.state.clear()
        self.state.update(fitted)
        return checkpoint.pack(super().state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a copy of a checkpoint, or refuse it and stay unchanged."""
        self._refuse_in_block("load_state_dict()")
        if not isinstance(state_dict, dict):
            raise TypeError(
                f"load_state_dict() got a {type(state_dict).__name__}. Pass the dict that "
                "state_dict() returned; torch.load() reads it from a file."
            )
        state: dict[Tensor, Any] = {}

        # The tensors go around torch's loader, which would round them to the parameters' dtype.
        def unpack(_: Any, saved: dict[str, Any]) -> dict[str, Any]:
            groups, tensors = checkpoint.unpack(self, saved)
            state.update(tensors)
            return {"state": {}, "param_groups": groups}

        with (
            self.register_load_state_dict_pre_hook(unpack),
            self.register_load_state_dict_post_hook(lambda o: o.state.update(state), prepend=True),
        ):
            super().load_state_dict(state_dict)

    def __getstate__(self) -> dict[str, Any]:
        self._refuse_in_block("Copying or pickling the optimizer")
        return super().__getstate__()

    def __setstate__(self, state: dict[str, Any]) -> None:
        known = "differentiable" in state.get("defaults", getattr(self, "defaults", ()))
        super().__setstate__(state)
        if not known:  # torch adds it to every optimizer that it loads
            self.defaults.pop("differentiable")
        if not hasattr(self, "_open_blocks"):
            self._zero, self._open_blocks, self._warned = None, [], set()

    # The machinery.

    @torch.compiler.disable
    def _advance(self, compiling: bool) -> list[Any]:
        """Plan this phase for all groups, and only then run it. Returns the work to compile."""
        self._refuse_in_block("step()")
        for group in self.param_groups:
            options.check_values(group["method"], group, ("lr", "anchor"))
        idle = self._idle()
        if all(len(indices) == count for indices, count in idle):
            return []
        before = [dict(group) for group in self.param_groups]
        try:
            self._decide()
            phases = self.phases()
            preparations, updates = self._plan(phases[self.phase], idle)
        except BaseException:
            for group, values in zip(self.param_groups, before, strict=True):
                group.update(values)
            raise
        ends = self.phase + 1 == len(phases)
        for group, (indices, _) in zip(self.param_groups, idle, strict=True):
            group.update(started=True, idle=indices, phase=0 if ends else group["phase"] + 1)
            if ends:
                group.update(schedule.advanced(group, self.step_rule(group)))
                group["iteration"] += 1
        due = [g for g in self.param_groups if ends and restarts.period_is_over(g)]
        traced = [job for job in updates if compiling and job.traceable and not due]
        for job in preparations + updates:
            if not any(job is other for other in traced):
                job.run()
        for group in due:
            self._go_to(group)
            self._forget(group)
        torch.clear_autocast_cache()  # it would go on serving casts of the old weights
        return [job.for_compiler() for job in traced]

    def _plan(self, phase: Phase, idle: list[tuple[Any, int]]) -> tuple[list[Job], list[Job]]:
        """The jobs that prepare new and newly idle parameters, and the jobs of the phase."""
        preparations, updates = [], []
        for group, (indices, _) in zip(self.param_groups, idle, strict=True):
            active = group["params"]
            if indices:
                active = [param for param in active if param.grad is not None]
            if not group["started"]:
                preparations += self._bind(self._begin, group, group["params"])
            elif indices != group["idle"]:
                resting = [param for param in group["params"] if param.grad is None]
                preparations += self._bind(self._rest, group, resting)
            updates += self._bind(phase, group, active)
        return preparations, updates

    def _bind(self, phase: Callable[..., Any], group: Group, params: list[Tensor]) -> list[Job]:
        v = Vectors(group["maximize"])
        phase(v, group)
        return bind(v.program, params, self.state, self.buffers(group))

    def _idle(self) -> list[tuple[tuple[int, ...], int]]:
        """For each group, the places of the parameters without a gradient, and its size."""
        return [
            (tuple(i for i, p in enumerate(g["params"]) if p.grad is None), len(g["params"]))
            for g in (self._zero or self).param_groups
        ]

    @torch.no_grad()
    def _go_to(self, group: Group, anchor: bool = False) -> None:
        """Take the group's weights to its iterate, or to its anchor."""
        if not group["started"]:
            return
        if anchor:
            jobs = self._bind(lambda v, _: v.weights.copy_(v.anchor), group, group["params"])
        else:  # a parameter that had no gradient stands at its iterate
            place = [g is group for g in self.param_groups].index(True)
            whole = (self._zero or self).param_groups[place]["params"]
            idle = {whole[index] for index in group["idle"]}
            jobs = self._bind(self.to_iterate, group, [p for p in group["params"] if p not in idle])
        for job in jobs:
            job.run()

    def _begin(self, v: Vectors, group: Group) -> None:
        # Not at construction: weights are often loaded or broadcast after that.
        self._rest(v, group)
        if group["anchor"] != "none":
            v.anchor.copy_(v.weights)

    def _rest(self, v: Vectors, group: Group) -> None:
        """Make the point where the weights stand their iterate."""
        if "lead" in self.buffers(group):
            v.lead.zero_()

    def _undo_look_ahead(self, v: Vectors, beta: float) -> None:
        if beta == 1:  # only at k = 0, where the iterate is the anchor
            v.weights.copy_(v.anchor)
        else:
            v.weights.add_(v.lead, -1).lerp_(v.anchor, -beta / (1 - beta))

    def _project(self, v: Vectors, group: Group, step_size: float, ahead: bool = False) -> None:
        """Apply the group's constraint, if any, after a move of the weights by ``step_size``.

        Leaves its push n = (before − after)/step_size in ``normal``, undivided for a step of zero.
        With ``ahead`` the lead is corrected, so that it still points back to w.
        """
        if group["constraint"]:
            v.normal.copy_(v.weights)
            v.normal.add_(v.weights.project_(group["constraint"], step_size), -1)
            if ahead:
                v.lead.add_(v.normal, -1)
            v.normal.mul_(1 / (step_size or 1))

    def _forget(self, group: Group) -> None:
        """Make the next step a first one, from wherever the weights are."""
        group.update(checkpoint.fresh_counters(), restarts=group["restarts"] + 1)

    @contextlib.contextmanager
    def _showing(self, anchor: bool) -> Iterator[None]:
        self._read_from_zero()
        params = [param for group in self.param_groups for param in group["params"]]
        remainders = [self.state[p][REMAINDER] for p in params if REMAINDER in self.state[p]]
        self._open_blocks.append([(t, t.detach().clone()) for t in params + remainders])
        try:
            if len(self._open_blocks) > 1:
                _restore(self._open_blocks[0])
            for group in self.param_groups:
                self._go_to(group, anchor and group["anchor"] != "none")
            self._publish_weights()
            yield
        finally:
            _restore(self._open_blocks.pop())
            self._publish_weights()

    def _read_from_zero(self) -> None:
        if self._zero:
            self._zero._sync_param_groups(self._zero.param_groups, self.param_groups)

    def _publish_weights(self) -> None:
        """Make weights that were changed outside a step the ones that a forward pass sees."""
        torch.clear_autocast_cache()
        if self._zero:
            with torch.no_grad():
                self._zero._sync_params()

    def _refuse_in_block(self, action: str) -> None:
        if self._open_blocks:
            raise RuntimeError(
                f"{action} is not allowed inside at_iterate() or at_anchor(), where the weights "
                "are not the ones that the optimizer continues from. Move it after the block. "
                "(Saving the model alone in there is fine.)"
            )


@torch.no_grad()
def _restore(saved: list[tuple[Tensor, Tensor]]) -> None:
    for tensor, value in saved:
        tensor.copy_(value)
