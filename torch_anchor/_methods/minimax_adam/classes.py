"""The two classes, and the order of a player's step."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._core import options
from ..._core.options import Group
from ...constraints import Box, NonNegative
from . import learning, update
from .averaging import AveragedAdam
from .learning import Learned
from .player import Player, Sample, players

_OWN_BETA = 0.5  # for m, where the recipe has no momentum


class MinimaxAdam(AveragedAdam):
    """``torch.optim.Adam`` for adversarial training, with averaged weights built in.

    It starts as the recipe's own Adam. It lengthens the step while the weights travel far from
    where they began, and trades momentum for a look-ahead where the players circle. `eval` shows
    a moving average of the weights. There is no convergence theory, and the rule may improve from
    one release to the next. Its arguments and its checkpoints will keep working.
    The step length builds on DoG, of [Ivgi et al. (2023)](https://arxiv.org/abs/2302.12022), and
    the look-ahead on [Daskalakis et al. (2018)](https://arxiv.org/abs/1711.00141).

    It takes the arguments of ``torch.optim.Adam``. ``foreach`` has no effect, ``fused=False``
    avoids the fused kernel, and ``differentiable`` is refused. The groups of one optimizer learn
    together, unless they differ in a key ``"player"``, in ``maximize`` or in β₁.

    Args:
        average: Whether to keep the average, which takes one copy of the weights.
        constraint: `Box` or `NonNegative`.

    Examples:
        >>> z = torch.ones(1)
        >>> opt = MinimaxAdam([z], lr=2e-3, betas=(0.5, 0.999))
        >>> for _ in range(600):  # Adam would still be near 2
        ...     z.grad = z - 3
        ...     opt.step()
        >>> _ = opt.eval()
        >>> round(z.item(), 1)
        3.0
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float | Tensor] = (0.9, 0.999),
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
        average: bool = True,
        constraint: Box | NonNegative | None = None,
    ) -> None:
        super().__init__(**options.arguments(locals()))

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Take one step, from the training weights. ``closure`` is called once, first."""
        loss = None
        if closure is not None:
            self.train()
            with torch.enable_grad():
                loss = closure()
        self._step_players()
        return loss

    def learned(self, group: Group) -> tuple[float, float]:
        """The group's push and growth. Adam's are −1 (0 if β₁ is 0) and 1. It reads the device."""
        return learned_by(group)

    @torch.compiler.disable  # the step is fused already
    @torch.no_grad()
    def _step_players(self) -> None:
        self._refuse_bad_step()
        everyone = players(self, self._zero)
        stepping = [p for p in everyone if any(w.grad is not None for w in p.all_params)]
        if stepping:
            self.train()
        for player in stepping:
            player.prepare(stepping=True)
        for player in stepping:
            usual_writes = self._writes.before_step(player.all_params)
            self._advance(player)
            self._writes.after_step(player.all_params, usual_writes)
        self._after_step()

    def _advance(self, player: Player) -> None:
        first = player.groups[0]
        # The first step fills m, which may hold the last gradient of a checkpoint of Adam.
        beta = float(first["betas"][0]) or (_OWN_BETA if first["iteration"] else 0.0)
        weights, gradient, steps = player.weights(), player.gradient(), player.steps() + 1
        sample, learned = player.recall(weights), Learned(*player.scalars("learned"))

        # Weights that were loaded have travelled nowhere, and start again as Adam.
        were_replaced = player.were_replaced(weights, sample)
        anchor = sample.anchor + torch.where(were_replaced, weights - sample.after, 0)
        is_due = player.is_due()
        if is_due is not False:
            evidence = learning.weigh(player, weights, anchor, gradient, sample, steps)
            new = learning.learn(player, beta, learned, evidence)
            learned = Learned(*player.if_due(is_due, new, learned))
        is_adam = were_replaced | (learned.age <= learning.PATIENCE)
        least = learning.adams_push(first)
        push = learned.push.clamp(min=least).masked_fill(is_adam, least)
        growth = learned.growth.masked_fill(is_adam, 1)

        self._average(player, is_due, were_replaced)
        deficit = learned.deficit
        if first["iteration"] and beta > first["last_beta"]:
            deficit = update.refill(player, beta, deficit)
        length = growth / learning.stretch(beta, push, learned.agreement)
        deficit = update.descend(player, beta, push, length, deficit, steps)
        player.keep("learned", learned._replace(push=push, growth=growth, deficit=deficit))
        trend = sample.trend.lerp(gradient, 1 - beta)
        player.remember(Sample(anchor, weights, player.weights(), trend))
        for group in player.groups:
            group.update(iteration=group["iteration"] + 1, last_beta=beta)
            if group["constraint"]:
                update.project(player, group)

    def _fresh(self) -> Group:
        return {**super()._fresh(), "learned": tuple(Learned()), "last_beta": 0.0}


class MinimaxAdamW(MinimaxAdam, torch.optim.AdamW):
    """`MinimaxAdam` with the arguments, defaults and decoupled decay of ``torch.optim.AdamW``.

    The decay takes ``lr * weight_decay`` of the weights in a step, whatever the growth is.

    Examples:
        >>> z = torch.ones(1)
        >>> z.grad = torch.zeros(1)
        >>> MinimaxAdamW([z], lr=0.1).step()
        >>> z
        tensor([0.9990])
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor = 1e-3,
        betas: Sequence[float | Tensor] = (0.9, 0.999),
        eps: float = 1e-8,
        weight_decay: float = 1e-2,
        amsgrad: bool = False,
        *,
        maximize: bool = False,
        foreach: bool | None = None,
        capturable: bool = False,
        differentiable: bool = False,
        fused: bool | None = None,
        average: bool = True,
        constraint: Box | NonNegative | None = None,
    ) -> None:
        super().__init__(**options.arguments(locals()), decoupled_weight_decay=True)


def learned_by(group: Group) -> tuple[float, float]:
    """`MinimaxAdam.learned`, for a group that has outlived its optimizer."""
    push, growth, *_ = map(float, group["learned"])
    return (push if group["iteration"] else learning.adams_push(group)), growth
