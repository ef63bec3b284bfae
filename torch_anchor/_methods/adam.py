"""Adam's direction in the two anchored forms."""

from collections.abc import Sequence

from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core import schedule
from .._core.optimizer import AnchoredOptimizer, Phase
from .._core.options import Group, arguments
from .._engine.vectors import Vector, Vectors


class _AdamDirection(AnchoredOptimizer):
    """The arguments, moments and weight decay of ``torch.optim.Adam``."""

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: tuple[float, float] = (0.9, 0.999),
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
        c0: float | None = None,
        condition_number: float = 1.0,
        restart: int | str | None = None,
    ) -> None:
        super().__init__(**arguments(locals()))

    def buffers(self, group: Group) -> tuple[str, ...]:
        largest = ("max_exp_avg_sq",) if group["amsgrad"] else ()
        return (*super().buffers(group), "step", "exp_avg", "exp_avg_sq", *largest)

    def _gradient(self, v: Vectors, group: Group) -> Vector:
        """What goes into the moments: G, with Adam's L2 term."""
        if not group["weight_decay"] or group["decoupled_weight_decay"]:
            return v.grad
        return v.scratch.copy_(v.grad).add_(v.weights, float(group["weight_decay"]))

    def _shrinkage(self, group: Group) -> float:
        """The share of the weights that decoupled weight decay takes in a step."""
        return float(group["lr"]) * float(group["weight_decay"]) * group["decoupled_weight_decay"]

    def _move_anchor(self, v: Vectors, group: Group) -> None:
        """z̄ ± γ·d, while the lead is −lr·d."""
        c = self.coefficients(group)
        if c.step_size:
            v.anchor.add_(v.lead, -c.gamma / c.step_size)


class AnchoredAdam(_AdamDirection):
    """A drop-in for ``torch.optim.Adam`` in GAN training, at one gradient an iteration.

    The iterate z takes Adam's steps, but each gradient is taken ahead of it, at the weights ẑ, on
    the line from a running average z̄ through z. With d Adam's direction at ẑ::

        z = z − lr d
        z̄ = z̄ + r (z − z̄)
        ẑ = z + push (z − z̄)

    For the weights that is a longer step with a constant pull toward z̄. It costs one buffer beside
    Adam's. There is no convergence theory.

    It takes the arguments of ``torch.optim.Adam``, in their order. ``foreach`` has no effect,
    ``fused=False`` avoids the fused kernel, and ``capturable`` and ``differentiable`` are refused.

    Args:
        anchor: ``"average"`` is the method above. The others put d for G in `AnchoredPopov`, at a
            constant step: ``"none"`` is optimistic Adam, and ``"fixed"``, ``"ascending"`` and
            ``"descending"`` are the paper's anchors.
        push: How far the average anchor makes the weights look ahead. Zero gives Adam.
        average_rate: r of the average anchor. Early on r is 4/(k+4), while that is larger.
        c0, condition_number, restart: As in `EAG`.
    """

    def buffers(self, group: Group) -> tuple[str, ...]:
        unused = "lead" if group["anchor"] == "average" else None
        return tuple(name for name in super().buffers(group) if name != unused)

    def phases(self) -> Sequence[Phase]:
        return (self.advance,)

    def advance(self, v: Vectors, group: Group) -> None:
        """From one look-ahead point to the next."""
        (self._pushed if group["anchor"] == "average" else self._optimistic)(v, group)

    def _pushed(self, v: Vectors, group: Group) -> None:
        """The recurrence with z = (ẑ + push·z̄)/(1 + push) put in, so that z needs no buffer."""
        reach = 1 + group["push"]
        rate = self.coefficients(group).averaging / reach
        v.weights.adam_(self._gradient(v, group), 1 - reach * self._shrinkage(group), group, reach)
        v.anchor.lerp_(v.weights, rate)
        if group["push"]:
            v.weights.lerp_(v.anchor, group["push"] * rate / (1 - rate))

    def _optimistic(self, v: Vectors, group: Group) -> None:
        gradient = self._gradient(v, group)
        v.weights.add_(v.lead, -1).mul_(1 - self._shrinkage(group))
        v.lead.adam_(gradient, 0.0, group)
        if group["age"] > 0:  # the first gradient is taken at z^0 itself, as in Popov's method
            v.weights.add_(v.lead)
        self._move_anchor(v, group)
        v.weights.lerp_(v.anchor, self.coefficients(group).beta).add_(v.lead)

    def to_iterate(self, v: Vectors, group: Group) -> None:
        if group["anchor"] == "average":
            v.weights.lerp_(v.anchor, group["push"] / (1 + group["push"]))
        else:
            self._undo_look_ahead(v, schedule.pull(group, self.step_rule(group), group["age"] - 1))


class AnchoredExtraAdam(_AdamDirection):
    """Adam's direction in two phases: an extragradient whose look-ahead also uses the anchor.

    With d(·) Adam's direction, whose moments take in both gradients::

        ẑ = z + push (z − z̄) − lr d(z)
        z = z − lr d(ẑ)
        z̄ = z̄ + r (z − z̄)

    Two gradients an iteration, and two buffers beside Adam's. There is no convergence theory.
    It takes the arguments of `AnchoredAdam`. The other anchors put d for G in `EAG`, at a constant
    step: ``anchor="none"`` is ExtraAdam.
    """

    def phases(self) -> Sequence[Phase]:
        return (self.look_ahead, self.correct)

    def look_ahead(self, v: Vectors, group: Group) -> None:
        """From z^k to z^{k+1/2}."""
        if group["anchor"] == "average":
            v.lead.difference_(v.weights, v.anchor)
            v.lead.adam_(self._gradient(v, group), group["push"], group)
        else:
            v.lead.adam_(self._gradient(v, group), 0.0, group)
            self._move_anchor(v, group)
            v.weights.lerp_(v.anchor, self.coefficients(group).beta)
        v.weights.add_(v.lead)

    def correct(self, v: Vectors, group: Group) -> None:
        """From z^{k+1/2} to z^{k+1}."""
        gradient = self._gradient(v, group)
        v.weights.add_(v.lead, -1).adam_(gradient, 1 - self._shrinkage(group), group)
        v.anchor.lerp_(v.weights, self.coefficients(group).averaging)
