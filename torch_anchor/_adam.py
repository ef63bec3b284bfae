"""Adam's direction in the two anchored forms."""

from collections.abc import Sequence

from torch import Tensor
from torch.optim.optimizer import ParamsT

from . import _schedule
from ._base import AnchoredOptimizer, Phase
from ._options import Group, arguments
from ._vectors import Vector, Vectors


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
        pull: float = 0.02,
        average_rate: float = 0.02,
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

    def _decay(self, v: Vectors, group: Group) -> None:
        if group["decoupled_weight_decay"]:
            v.weights.mul_(1 - float(group["lr"]) * float(group["weight_decay"]))

    def _move_anchor(self, v: Vectors, group: Group) -> None:
        """z̄ ± γ·d, while the lead is −lr·d."""
        c = self.coefficients(group)
        if c.step_size:
            v.anchor.add_(v.lead, -c.gamma / c.step_size)


class AnchoredAdam(_AdamDirection):
    """A drop-in for ``torch.optim.Adam`` in GAN training: Adam's direction in Popov's form.

    With d Adam's direction at the weights ẑ, and d′ the one before::

        z = ẑ + lr (d′ − d)
        z̄ = z̄ + r (z − z̄)
        ẑ = z + β (z̄ − z) − lr d

    One gradient an iteration, and two buffers beside Adam's. There is no convergence theory.

    It takes the arguments of ``torch.optim.Adam``, in their order. ``foreach`` has no effect,
    ``fused=False`` avoids the fused kernel, and ``capturable`` and ``differentiable`` are refused.

    Args:
        anchor: ``"average"``; ``"none"`` for optimistic Adam; or ``"fixed"``, ``"ascending"`` or
            ``"descending"`` for the paper's β_k = 1/(k+2), with the anchor moving along ±γ·d.
        pull: β of the average anchor.
        average_rate: r of the average anchor. Early on r is 4/(k+4), while that is larger.
        c0, condition_number, restart: As in `EAG`.
    """

    def phases(self) -> Sequence[Phase]:
        return (self.advance,)

    def advance(self, v: Vectors, group: Group) -> None:
        """From one look-ahead point to the next."""
        c, gradient = self.coefficients(group), self._gradient(v, group)
        v.weights.add_(v.lead, -1)
        self._decay(v, group)
        v.lead.adam_(gradient, 0.0, group)
        if group["age"] > 0:  # the first gradient is taken at z^0 itself, as in Popov's method
            v.weights.add_(v.lead)
        v.anchor.lerp_(v.weights, c.averaging)
        self._move_anchor(v, group)
        v.weights.lerp_(v.anchor, c.beta).add_(v.lead)

    def to_iterate(self, v: Vectors, group: Group) -> None:
        self._undo_look_ahead(v, _schedule.pull(group, self.step_rule(group), group["age"] - 1))


class AnchoredExtraAdam(_AdamDirection):
    """Adam's direction in the two-phase form of `EAG`, for a joint step of both players.

    With d(·) Adam's direction, whose moments take in both gradients::

        w     = z + β (z̄ − z)
        z_1/2 = w − lr d(z)
        z     = w − lr d(z_1/2)
        z̄     = z̄ + r (z − z̄)

    Two gradients an iteration, and two buffers beside Adam's. There is no convergence theory.
    It takes the arguments of `AnchoredAdam`; with ``anchor="none"`` it is ExtraAdam.
    """

    def phases(self) -> Sequence[Phase]:
        return (self.look_ahead, self.correct)

    def look_ahead(self, v: Vectors, group: Group) -> None:
        """From z^k to z^{k+1/2}."""
        v.lead.adam_(self._gradient(v, group), 0.0, group)
        self._move_anchor(v, group)
        v.weights.lerp_(v.anchor, self.coefficients(group).beta).add_(v.lead)

    def correct(self, v: Vectors, group: Group) -> None:
        """From z^{k+1/2} to z^{k+1}."""
        v.weights.add_(v.lead.adam_(self._gradient(v, group), -1.0, group))
        self._decay(v, group)
        v.anchor.lerp_(v.weights, self.coefficients(group).averaging)
