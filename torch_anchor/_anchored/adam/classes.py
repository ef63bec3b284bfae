"""The three classes. Each hands a group to the update that its options ask for."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._base.checkpoint import adams_buffers
from ..._base.options import Group, arguments, check_box
from ...constraints import Box, NonNegative
from ..core.anchors import POSITION, Anchor
from ..core.method import Phase
from ..core.optimizer import AnchoredOptimizer
from ..engine.vectors import Vectors
from . import average, direction, extra, optimistic


class _AdamDirection(AnchoredOptimizer):
    """The moments and the constraints that the Adam classes share."""

    _optional = dict.fromkeys(["constraint"])
    _occasional = AnchoredOptimizer._occasional | {"max_exp_avg_sq"}

    def buffers(self, group: Group) -> tuple[str, ...]:
        names = [name for name in super().buffers(group) if name != "normal"]
        return (*names, *adams_buffers(group))

    def check(self, group: Group) -> None:
        super().check(group)
        check_box(group)


class AnchoredAdam(_AdamDirection):
    """A drop-in for ``torch.optim.Adam`` in GAN training, at one gradient an iteration.

    The iterate z takes Adam's steps, but each gradient is taken ahead of it, at the weights ẑ, on
    the line from a running average z̄ through z. With d Adam's direction at ẑ:

        z = z − lr d
        z̄ = z̄ + r (z − z̄)
        ẑ = z + push (z − z̄)

    For a new GAN use `MinimaxSOAP`, which also loads these checkpoints. This class keeps its rule,
    so that stored runs continue as they were. There is no convergence theory. It builds on
    optimistic Adam, of [Daskalakis et al. (2018)](https://arxiv.org/abs/1711.00141).

    z − z̄ points where the player has been heading, so each meets the other's coming position.
    The anchor does not pull on z, which would slow steady progress and change what ``lr`` means.
    The push **can do harm**: it makes a flipping gradient's step 2.8 times as long, whether or not
    the players circle.

    It takes the arguments of ``torch.optim.Adam``, in their order. ``foreach`` has no effect,
    ``fused=False`` avoids the fused kernel, and ``capturable`` and ``differentiable`` are refused.

    Args:
        anchor: ``"average"`` is the method above. The others put d for G in `AnchoredPopov`, at a
            constant step: ``"none"`` is optimistic Adam, and ``"fixed"``, ``"ascending"`` and
            ``"descending"`` are the paper's anchors.
        push: How far the average anchor makes the weights look ahead. Zero turns that off.
        average_rate: r of the average anchor. Early on r is 4/(k+4), while that is larger.
        constraint: `Box` or `NonNegative`.
        c0, condition_number, restart: As in `EAG`.

    Examples:
        >>> import torch
        >>> z = torch.zeros(1)
        >>> opt = AnchoredAdam([z], lr=1e-2, betas=(0.5, 0.999))
        >>> for _ in range(800):
        ...     z.grad = z - 2
        ...     opt.step()
        >>> round(z.item(), 1)
        2.0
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

    def buffers(self, group: Group) -> tuple[str, ...]:
        if group["anchor"] != "average":
            return super().buffers(group)
        return ("anchor", *adams_buffers(group))

    def phases(self) -> Sequence[Phase]:
        return (self.advance,)

    def advance(self, v: Vectors, group: Group) -> None:
        """From one look-ahead point to the next."""
        if group["anchor"] == "average":
            average.travel(v, group, direction.gradient(v, group), group["push"])
        else:
            optimistic.advance(self, v, group)

    def to_iterate(self, v: Vectors, group: Group) -> None:
        if group["anchor"] == "average":
            average.to_iterate(v, group)
        else:
            optimistic.to_iterate(self, v, group)

    def _anchor_form(self, group: Group) -> Anchor:
        return average.PUSHED if group["anchor"] == "average" else POSITION

    def _pauses(self, group: Group) -> bool:
        return True


class AnchoredAdamW(AnchoredAdam):
    """`AnchoredAdam` with the arguments, defaults and decoupled decay of ``torch.optim.AdamW``.

    Examples:
        >>> import torch
        >>> z = torch.ones(1)
        >>> z.grad = torch.zeros(1)
        >>> AnchoredAdamW([z], lr=0.1, push=0).step()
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

    With d(·) Adam's direction, whose moments take in both gradients:

        ẑ = z + push (z − z̄) − lr d(z)
        z = z − lr d(ẑ)
        z̄ = z̄ + r (z − z̄)

    Only every second gradient moves z. A loop that takes turns between two losses, each with a
    ``step()`` of its own, learns from the second alone: add them up, or use `AnchoredAdam`.

    Two gradients an iteration, and two buffers beside Adam's. There is no convergence theory.
    It takes the arguments of `AnchoredAdam`. The other anchors put d for G in
    `EAG`, at a constant step: ``anchor="none"`` is the ExtraAdam of
    [Gidel et al. (2019)](https://arxiv.org/abs/1802.10551).

    Examples:
        >>> import torch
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
        extra.look_ahead(self, v, group)

    def correct(self, v: Vectors, group: Group) -> None:
        """From z^{k+1/2} to z^{k+1}."""
        extra.correct(self, v, group)

    def _anchor_form(self, group: Group) -> Anchor:
        return extra.AVERAGE if group["anchor"] == "average" else POSITION
