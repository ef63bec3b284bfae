"""What a method defines, and the defaults that it inherits."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..._base import options
from ..._base.buffers import Declaration, refit
from ..._base.optimizer import BaseOptimizer
from ..._base.options import Group
from ..._base.scalars import Scalar
from ..engine.jobs import Buffers, Job, bind
from ..engine.operations import Operation
from ..engine.vectors import Vectors
from . import schedule
from .anchors import POSITION, Anchor
from .progress import Progress
from .sequences import Coefficients, StepRule

Phase = Callable[[Vectors, Group], None]


class Method(BaseOptimizer):
    """The hooks of `AnchoredOptimizer`."""

    def phases(self) -> Sequence[Phase]:
        """The updates of the current iteration, one for each gradient that it takes.

        A phase named ``look_ahead`` is the one that `extrapolation` accepts.
        """
        raise NotImplementedError

    def buffers(self, group: Group) -> tuple[str, ...]:
        """The names of the tensors that are kept for each parameter. Yours start at zero."""
        names = ("lead",) if group["anchor"] == "none" else ("anchor", "lead")
        return (*names, "normal") if group.get("constraint") else names

    def step_rule(self, group: Group) -> StepRule:
        """The method's best and largest step, its decay, and its β."""
        return StepRule()

    def to_iterate(self, v: Vectors, group: Group) -> None:
        """Take the weights to the iterate. By default they look ahead in phase 1 alone.

        `train` undoes this by running its ``add_``, ``lerp_``, ``mul_`` and ``copy_`` backward.
        """
        if Progress(group).phase == 1:
            self._undo_look_ahead(v, group, self.coefficients(group).beta)

    def rest(self, v: Vectors, group: Group) -> None:
        """Clear what leads back to the iterate, because the weights now stand there.

        It runs at each start, and when a gradient goes missing.
        """
        if "lead" in self.buffers(group):
            v.lead.zero_()

    def project(self, v: Vectors, group: Group, step_size: Scalar, ahead: bool = False) -> None:
        """Apply the group's constraint, if any, after a move of the weights by ``step_size``.

        Leaves n = (before − after)/step_size in ``normal``, undivided for a step of zero.
        With ``ahead`` the lead is corrected, so that it still points back to w.
        """
        if not group.get("constraint"):
            return
        keeps_normal = "normal" in self.buffers(group)
        cut = (v.normal if keeps_normal else v.scratch).copy_(v.weights)
        cut.add_(v.weights.project_(group["constraint"], step_size), -1)
        if ahead:
            v.lead.add_(cut, -1)
        if keeps_normal:
            cut.mul_(1 / (step_size + (step_size == 0)))

    def check(self, group: Group) -> None:
        """Raise ValueError for a group whose options are not allowed, as it is added or loaded."""
        options.check_values(group["method"], group, self._option_names(group))
        if group.get("constraint") and group["anchor"] in options.ANCHOR_SIGN:
            raise ValueError(
                f"{group['method']} got a constraint with anchor={group['anchor']!r}. That anchor "
                "moves along G, which need not vanish at a constrained solution. Use "
                "anchor='fixed', 'average' or 'none'."
            )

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
        return schedule.coefficients(group, rule, self._anchor_form(group))

    # Hooks that only the built-in methods need.

    _occasional = frozenset({"anchor", "lead", "normal"})
    """The buffers that only some options need."""

    def _anchor_form(self, group: Group) -> Anchor:
        """How the group keeps its anchor."""
        return POSITION

    def _final_step(self, group: Group) -> float:
        """The step size s in the moving anchor's condition c_∞ · s >= 1."""
        return schedule.final_step(group, self.step_rule(group))

    def _pauses(self, group: Group) -> bool:
        """Whether the weights always look ahead, and simply wait there for a missing gradient."""
        return False

    # Shared by the methods and the machinery.

    def _declared(self, param: Tensor, group: Group) -> Declaration:
        return self._state_buffers(group).declare(param.dtype)

    def _fitted(self, param: Tensor, group: Group) -> dict[str, Any]:
        """Return the parameter's state, fitted to a parameter that may have been cast or moved."""
        refit(param, self._declared(param, group), self.state[param])
        return self.state[param]

    def _state_buffers(self, group: Group) -> Buffers:
        positions = self._anchor_form(group).positions(group)
        return Buffers(tuple(self.buffers(group)), positions, self._occasional)

    def _begin(self, v: Vectors, group: Group) -> None:
        # Not at construction: weights are often loaded or broadcast after that.
        self.rest(v, group)
        self._anchor_form(group).begin(v, group)

    def _undo_look_ahead(self, v: Vectors, group: Group, beta: float) -> None:
        v.weights.add_(v.lead, -1)
        if beta != 1:  # it is 1 only at k = 0, where the iterate is the anchor
            v.weights.lerp_(v.anchor, -beta / (1 - beta))
        v.weights.project_(group.get("constraint"), 0.0)  # rounding may have left the set

    def _idle(self) -> list[tuple[tuple[int, ...], int]]:
        """For each group, the places of the parameters without a gradient, and its size."""
        return [
            (tuple([i for i, p in enumerate(g["params"]) if p.grad is None]), len(g["params"]))
            for g in self._whole_groups()
        ]

    def _were_idle(self, group: Group) -> set[Tensor]:
        """The group's parameters that had no gradient in the last step."""
        place = [g is group for g in self.param_groups].index(True)
        whole = self._whole_groups()[place]["params"]
        return {whole[index] for index in Progress(group).idle}

    def _record(self, phase: Callable[..., Any], group: Group) -> list[Operation]:
        v = Vectors(group["maximize"])
        phase(v, group)
        return v.program

    def _bind(self, program: list[Operation], group: Group, params: list[Tensor]) -> list[Job]:
        return bind(program, params, self.state, self._state_buffers(group))

    @torch.no_grad()
    def _run(self, program: list[Operation], group: Group, params: list[Tensor]) -> None:
        for job in self._bind(program, group, params):
            job.run()
