"""Adam's direction in the two anchored forms."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core import direction, schedule
from .._core.method import AT_ITERATE, Phase
from .._core.optimizer import AnchoredOptimizer
from .._core.options import ANCHOR_SIGN, Group, arguments, check_box
from .._engine.jobs import Job
from .._engine.operations import Scalar, is_number
from .._engine.vectors import Vector, Vectors
from ..constraints import Box, NonNegative
from . import adaptation


class _AdamDirection(AnchoredOptimizer):
    """The moments, weight decay and average anchor that the Adam classes share."""

    _optional: tuple[str, ...] = ("constraint",)

    def buffers(self, group: Group) -> tuple[str, ...]:
        names = [name for name in super().buffers(group) if name != "normal"]
        return (*names, *direction.moments(group))

    def check(self, group: Group) -> None:
        super().check(group)
        check_box(group)

    def _keeps_offset(self, group: Group) -> bool:
        return group["anchor"] == "average"

    def _move_anchor(self, v: Vectors, group: Group) -> None:
        """z̄ ± γ·d, while the lead is −lr·d. As γ is a multiple of lr, their ratio is that at 1."""
        if group["anchor"] in ANCHOR_SIGN:
            v.anchor.add_(v.lead, -self.coefficients({**group, "lr": 1.0}).gamma)

    def _travel(
        self, v: Vectors, group: Group, gradient: Vector, push: Scalar, unit: Scalar, size: float
    ) -> None:
        """With u = z − z̄ and Adam's step δ: u⁺ = (1 − r)(u + δ), and ẑ += δ + push·(u⁺ − u).

        No position is kept, so an edit to the weights carries the iterate and the anchor along.
        The buffer holds u/``unit``, and takes δ/``unit`` as ``size`` times Adam's plain step.
        """
        keep = 1 - schedule.averaging(group)
        held = keep or 1.0
        to_weights = unit + push * unit
        shrinkage = size * direction.shrinkage(group)
        v.weights.add_(v.anchor, -to_weights)  # they now stand at z̄
        if is_number(shrinkage, 0):
            v.anchor.adam_(gradient, held, group, held * size)
        else:  # decay is of the weights as they were: z̄, and the offset
            v.anchor.adam_(gradient, held * (1 - shrinkage * to_weights), group, held * size)
            v.anchor.add_(v.weights, -held * shrinkage)
        to_new_anchor = unit * ((1 - keep) / held)
        constraint = group.get("constraint")
        if not constraint:
            v.weights.add_(v.anchor, to_new_anchor + to_weights if keep else to_new_anchor)
        else:  # with both ends of the offset in the box, so is the iterate between them
            v.scratch.copy_(v.weights.add_(v.anchor, to_new_anchor).project_(constraint, 0.0))
            if keep:
                v.weights.add_(v.anchor, to_weights).project_(constraint, 0.0)
                v.anchor.difference_(v.weights, v.scratch).mul_(1 / to_weights)
        if not keep:
            v.anchor.zero_()


class AnchoredAdam(_AdamDirection):
    """A drop-in for ``torch.optim.Adam`` in GAN training, at one gradient an iteration.

    The iterate z takes Adam's steps, but each gradient is taken ahead of it, at the weights ẑ, on
    the line from a running average z̄ through z. With d Adam's direction at ẑ::

        z = z − growth lr d
        z̄ = z̄ + r (z − z̄)
        ẑ = z + push (z − z̄)

    With ``adapt=True`` each player learns its push and its growth. For a new run use `MinimaxAdam`
    instead: ``adapt=True`` harms recipes that are tuned or need momentum. Without it the growth is
    1. It keeps one buffer beside Adam's, and one more to adapt. There is no convergence theory.

    It takes the arguments of ``torch.optim.Adam``, in their order. ``foreach`` has no effect,
    ``fused=False`` avoids the fused kernel, and ``capturable`` and ``differentiable`` are refused.

    Args:
        adapt: Learn the look-ahead and the step length. The look-ahead takes momentum's place:
            β₁ fades to zero over the first 40 steps.
        growth: With ``adapt``, the least and the largest factor on ``lr``: (0.1, 100) by default,
            and (1, 1) to turn it off.
        anchor: ``"average"`` is the method above. The others put d for G in `AnchoredPopov`, at a
            constant step: ``"none"`` is optimistic Adam, and ``"fixed"``, ``"ascending"`` and
            ``"descending"`` are the paper's anchors.
        push: How far the average anchor makes the weights look ahead, or with ``adapt`` the most
            that may be learned. Zero without ``adapt`` gives Adam.
        average_rate: r of the average anchor, which ``adapt`` sets to 0.7. Early on r is 4/(k+4),
            while that is larger.
        constraint: `Box` or `NonNegative`.
        c0, condition_number, restart: As in `EAG`.

    >>> z = torch.zeros(1)
    >>> opt = AnchoredAdam([z], lr=1e-3, betas=(0.5, 0.999), adapt=True)
    >>> for _ in range(500):  # Adam would be below 0.5
    ...     z.grad = z - 2
    ...     opt.step()
    >>> round(z.item(), 1)
    2.0
    """

    _optional = ("constraint", "adapt", "growth")

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        foreach: bool | None = None,
        maximize: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        decoupled_weight_decay: bool = False,
        adapt: bool = False,
        growth: Sequence[float] | None = None,
        anchor: str = "average",
        push: float = 2.0,
        average_rate: float = 0.2,
        constraint: Box | NonNegative | None = None,
        c0: float | None = None,
        condition_number: float = 1.0,
        restart: int | str | None = None,
    ) -> None:
        super().__init__(**arguments(locals()))

    def learned(self, group: Group) -> tuple[float, float]:
        """The group's push, and the factor on its ``lr``. This reads from the device."""
        if not adaptation.is_on(group):
            return float(group["push"]), 1.0
        memory = self._memory(group) | group
        return float(memory["learned_push"]), float(memory["learned_growth"])

    def buffers(self, group: Group) -> tuple[str, ...]:
        if group["anchor"] != "average":
            return super().buffers(group)
        return (
            "anchor",
            *direction.moments(group),
            *(("slow_anchor",) if group.get("adapt") else ()),
        )

    def phases(self) -> Sequence[Phase]:
        return (self.advance,)

    def advance(self, v: Vectors, group: Group) -> None:
        """From one look-ahead point to the next."""
        if group["anchor"] != "average":
            self._optimistic(v, group)
            return
        gradient, size = direction.gradient(v, group), 1 + group["push"]
        if adaptation.is_on(group):
            adaptation.vote(v, group, gradient)
            group, size = adaptation.settings(group), 1.0
        self._travel(v, group, gradient, *self._push_and_unit(group), size)

    def _optimistic(self, v: Vectors, group: Group) -> None:
        gradient = direction.gradient(v, group)
        v.weights.add_(v.lead, -1).mul_(1 - direction.shrinkage(group))
        v.lead.adam_(gradient, 0.0, group)
        if group["age"] > 0:  # the first gradient is taken at z^0 itself, as in Popov's method
            v.weights.add_(v.lead)
        v.weights.project_(group.get("constraint"), 0.0)
        self._move_anchor(v, group)
        v.weights.lerp_(v.anchor, self.coefficients(group).beta).add_(v.lead)
        self.project(v, group, 0.0, ahead=True)

    def to_iterate(self, v: Vectors, group: Group) -> None:
        if group["anchor"] == "average":
            push, unit = self._push_and_unit(group)
            v.weights.add_(v.anchor, -push * unit).project_(group.get("constraint"), 0.0)
        else:
            beta = schedule.pull(group, self.step_rule(group), group["age"] - 1)
            self._undo_look_ahead(v, group, beta)

    def check(self, group: Group) -> None:
        super().check(group)
        adaptation.check(group)

    def _push_and_unit(self, group: Group) -> tuple[Scalar, Scalar]:
        """A fixed push keeps ẑ − z̄ in the buffer. A learned one keeps u for a growth of 1.

        Either way Adam's kernel gets plain numbers, and no learned value is read by the host.
        """
        if adaptation.is_on(group):
            return adaptation.push_and_growth(group)
        return group["push"], 1 / (1 + group["push"])

    def _offset(self, group: Group) -> dict[str, Scalar]:
        push, unit = self._push_and_unit(group)
        return {"anchor": unit if group["started"] == AT_ITERATE else (1 + push) * unit}

    def _positions(self, group: Group) -> tuple[str, ...]:
        return (*super()._positions(group), "slow_anchor")

    def _begin(self, v: Vectors, group: Group) -> None:
        super()._begin(v, group)
        if adaptation.is_on(group) and not group["votes"]:  # also for weights without a gradient
            v.slow_anchor.copy_(v.weights)

    def _pauses(self, group: Group) -> bool:
        return True

    def _memory(self, group: Group) -> Group:
        return adaptation.memory(group) if group.get("adapt") else {}

    def _decide(self) -> None:
        super()._decide()
        # Under ZeRO a group may be empty here, and all ranks must pick the same precision.
        wholes = (self._zero or self).param_groups
        for group, whole in zip(self.param_groups, wholes, strict=True):
            if adaptation.is_on(group):
                adaptation.prepare(group, (whole["params"] or [torch.empty(0)])[0])

    def _learn(self, jobs: Sequence[Sequence[Job]]) -> None:
        adaptation.learn(self.param_groups, jobs, self._zero, self._sizes)

    def _create_attributes(self) -> None:
        super()._create_attributes()
        self._sizes: dict[Any, Tensor] = {}


class AnchoredAdamW(AnchoredAdam):
    """`AnchoredAdam` with the arguments, defaults and decoupled decay of ``torch.optim.AdamW``.

    >>> z = torch.ones(1)
    >>> z.grad = torch.zeros(1)
    >>> AnchoredAdamW([z], lr=0.1, adapt=True).step()
    >>> z
    tensor([0.9990])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        adapt: bool = False,
        growth: Sequence[float] | None = None,
        anchor: str = "average",
        push: float = 2.0,
        average_rate: float = 0.2,
        constraint: Box | NonNegative | None = None,
        c0: float | None = None,
        condition_number: float = 1.0,
        restart: int | str | None = None,
    ) -> None:
        super().__init__(**arguments(locals()), decoupled_weight_decay=True)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        for group in self.param_groups:  # as in torch, whichever optimizer saved them
            group["decoupled_weight_decay"] = True


class AnchoredExtraAdam(_AdamDirection):
    """Adam's direction in two phases: an extragradient whose look-ahead also uses the anchor.

    With d(·) Adam's direction, whose moments take in both gradients::

        ẑ = z + push (z − z̄) − lr d(z)
        z = z − lr d(ẑ)
        z̄ = z̄ + r (z − z̄)

    Only every second gradient moves z. A loop that takes turns between two losses, each with a
    ``step()`` of its own, learns from the second alone: add them up, or use `AnchoredAdam`.

    Two gradients an iteration, and two buffers beside Adam's. There is no convergence theory.
    It takes the arguments of `AnchoredAdam`, but does not adapt. The other anchors put d for G in
    `EAG`, at a constant step: ``anchor="none"`` is ExtraAdam.

    >>> z = torch.zeros(1)
    >>> opt = AnchoredExtraAdam([z], lr=0.1, betas=(0, 0))
    >>> for gradient in (1.0, -1.0):
    ...     z.grad = torch.tensor([gradient])
    ...     opt.step()
    ...     print(z)
    tensor([-0.1000])
    tensor([0.1000])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 0,
        amsgrad: bool = False,
        *,
        foreach: bool | None = None,
        maximize: bool = False,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        decoupled_weight_decay: bool = False,
        anchor: str = "average",
        push: float = 2.0,
        average_rate: float = 0.2,
        constraint: Box | NonNegative | None = None,
        c0: float | None = None,
        condition_number: float = 1.0,
        restart: int | str | None = None,
    ) -> None:
        super().__init__(**arguments(locals()))

    def phases(self) -> Sequence[Phase]:
        return (self.look_ahead, self.correct)

    def look_ahead(self, v: Vectors, group: Group) -> None:
        """From z^k to z^{k+1/2}."""
        if group["anchor"] == "average":
            v.lead.copy_(v.anchor).adam_(direction.gradient(v, group), group["push"], group)
        else:
            v.lead.adam_(direction.gradient(v, group), 0.0, group)
            self._move_anchor(v, group)
            v.weights.lerp_(v.anchor, self.coefficients(group).beta)
        v.weights.add_(v.lead)
        self.project(v, group, 0.0, ahead=True)

    def correct(self, v: Vectors, group: Group) -> None:
        """From z^{k+1/2} to z^{k+1}."""
        gradient = direction.gradient(v, group)
        v.weights.add_(v.lead, -1)
        if group["anchor"] == "average":
            self._travel(v, group, gradient, push=0.0, unit=1.0, size=1.0)
        else:
            v.weights.adam_(gradient, 1 - direction.shrinkage(group), group)
            self.project(v, group, 0.0)

    def _offset(self, group: Group) -> dict[str, Scalar]:
        looks_ahead = group["phase"] == 1 and group["started"] is True
        return {"anchor": 1.0, "lead": 1.0} if looks_ahead else {"anchor": 1.0}
