"""Adam that learns how long a step to take, and whether to keep momentum or to look ahead.

With g the gradient, m its mean at the rate 1 − β, and s Adam's denominator::

    w ← w − growth·lr·[g + push·(g − m)] / (stretch·s)

At push = −1 and growth = 1 this is Adam. The stretch undoes what a look-ahead adds to the length of
a noisy step. Each player learns both from a sample of its weights.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._core import direction, options
from .._core.adam_base.averaging import AveragedAdam
from .._core.adam_base.player import PERIOD, Player, Sample, players
from .._core.options import Group
from .._engine.operations import step_size_of
from .._engine.vectors import Vectors
from ..constraints import Box, NonNegative

# The constants were chosen on the tasks that docs/gans.md does not mark as held out.
_PATIENCE = 10  # steps as Adam, before any evidence counts
_ALIVE = 0.02  # of g²/s². Below it a player has won or is paused, and goes back to Adam's step.

_STRIDE = 1.0  # the step, over that of a random walk that comes as far from the anchor
_SLOW = 0.011  # of the anchor's size. A walk with shorter steps is taken for a fine-tuning.
_SLOW_IF_NEW = 0.005  # the same for an untrained model, whose lr may be as small if it is equalised
_NEW = 0.25  # of the biases and gains. If so many begin at zero, the model is untrained.
_LONGEST, _FADE = 0.04, 1000  # of the weights' size: the longest step, which fades after so many
_MOST_SWELLING = 4.0  # so that it also fades for a player that only ever grows
_MOST_ROOM = 2.0  # for the longest step of weights that have swollen, as those that began small do
_MARGIN = 1.5  # of lr, taken off the longest step, so that a tuned lr near it stays as it is
_RISE, _MOST_GROWTH = 0.03, 100.0  # the most that log(growth) gains in a step, and where it ends

# Both are of 1 − β. Momentum harms a game, but a recipe with a large β has shown a need for it.
_PUSH_GAIN, _PUSH_BIAS = 0.1, 0.5
_RETREAT = 0.05  # of the push, in a step with a dead gradient
_MOST_PUSH = 1.0  # at 2, a generator that looks ahead alone spoils its average
_STRETCH = 0.7  # of β·push, which is about what a look-ahead adds where g is all noise
_AGREEMENT_RATE = 0.02  # in a step
_OWN_BETA = 0.5  # for m, where the recipe has no momentum


class Learned(NamedTuple):
    """A player's memory. A checkpoint stores it in this order."""

    push: Any = 0.0
    growth: Any = 1.0
    age: Any = 0.0  # the steps at which its gradient was alive
    agreement: Any = 0.0  # a running mean of the evidence's
    peak_lr: Any = 0.0
    deficit: Any = 0.0  # see `_descend`


class Evidence(NamedTuple):
    """Means over a player's weights."""

    power: Tensor  # of g²/s²
    agreement: Tensor  # of g with the gradients before it, from −1 to 1
    distance: Tensor  # from the anchor
    zeros: Tensor  # the share of the biases and gains whose anchor is zero
    first_size: Tensor  # of the anchor
    size: Tensor  # both as geometric means, so that a few large layers do not decide


class MinimaxAdam(AveragedAdam):
    """``torch.optim.Adam`` for adversarial training, with averaged weights built in.

    It starts as the recipe's own Adam. It lengthens the step while the weights travel far from
    where they began, and trades momentum for a look-ahead where the players circle. `eval` shows
    a moving average of the weights. There is no convergence theory, and the rule may improve from
    one release to the next. Its arguments and its checkpoints will keep working.

    It takes the arguments of ``torch.optim.Adam``. ``foreach`` has no effect, ``fused=False``
    avoids the fused kernel, and ``differentiable`` is refused.

    Args:
        average: Whether to keep the average, which takes one copy of the weights.
        constraint: `Box` or `NonNegative`.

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
        """The group's push, and the factor on its ``lr``. This reads from the device."""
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
            evidence = _weigh(player, weights, anchor, gradient, sample, steps)
            new = _learn(player, beta, learned, evidence)
            learned = Learned(*player.if_due(is_due, new, learned))
        is_adam, least = were_replaced | (learned.age <= _PATIENCE), _adams_push(first)
        push = learned.push.clamp(min=least).masked_fill(is_adam, least)
        growth = learned.growth.masked_fill(is_adam, 1)

        self._average(player, is_due, were_replaced)
        deficit = learned.deficit
        if first["iteration"] and beta > first["last_beta"]:
            deficit = _refill(player, beta, deficit)
        length = growth / _stretch(beta, push, learned.agreement)
        deficit = _descend(player, beta, push, length, deficit, steps)
        player.keep("learned", learned._replace(push=push, growth=growth, deficit=deficit))
        trend = sample.trend.lerp(gradient, 1 - beta)
        player.remember(Sample(anchor, weights, player.weights(), trend))
        for group in player.groups:
            group.update(iteration=group["iteration"] + 1, last_beta=beta)
            if group["constraint"]:
                player.run(group, _moving(group), partial(_project, group))

    def _fresh(self) -> Group:
        return {**super()._fresh(), "learned": tuple(Learned()), "last_beta": 0.0}


class MinimaxAdamW(MinimaxAdam, torch.optim.AdamW):
    """`MinimaxAdam` with the arguments, defaults and decoupled decay of ``torch.optim.AdamW``.

    The decay takes ``lr * weight_decay`` of the weights in a step, whatever the growth is.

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
    return (push if group["iteration"] else _adams_push(group)), growth


def _descend(
    player: Player, beta: float, push: Tensor, length: Tensor, deficit: Tensor, steps: Tensor
) -> Tensor:
    """The recurrence, as Adam's fused kernel and one more pass. Returns the new deficit.

    The kernel steps along β·m + (1 − β)·g and leaves that in m. Taking ``spare`` times g out again
    scales what m holds, until the next step has g and m in the push's proportion. A steady gradient
    then fills m short by the share ``deficit``, for which a longer step makes up.
    """
    spare = (1 - beta) * _steady_deficit(beta, push)
    shortfall = deficit * (1 - (1 - beta) / (1 - beta**steps))
    scale, taken = player.coefficient(length / (1 - shortfall)), player.coefficient(-spare)

    def update(group: Group, v: Vectors) -> None:
        gradient = direction.gradient(v, group)
        settings = {**group, "betas": (beta, group["betas"][1])}
        v.weights.adam_(gradient, 1 - direction.shrinkage(group), settings, scale)
        v.exp_avg.add_(gradient, taken)

    for group in player.groups:
        moving = _moving(group)
        player.run(group, moving, partial(update, group))
        torch.autograd.graph.increment_version(moving)  # which the fused kernel leaves out
    return beta * deficit + spare


def _stretch(beta: float, push: Tensor, agreement: Tensor) -> Tensor:
    """Without it, a player that looks ahead alone would outrun the other at a tuned lr."""
    return 1 + _STRETCH * beta * push.clamp(min=0) * (1 - agreement)


def _steady_deficit(beta: float, push: Any) -> Any:
    return (1 + push) / (1 + beta * push)


def _refill(player: Player, beta: float, deficit: Tensor) -> Tensor:
    """After a rise of β, scale m down to the longest look-ahead. More would reverse the step."""
    allowed = deficit.clamp(max=_steady_deficit(beta, _MOST_PUSH))
    factor = player.coefficient(torch.where(allowed < deficit, (1 - allowed) / (1 - deficit), 1))
    for group in player.groups:
        player.run(group, player.held(group), lambda v: v.exp_avg.mul_(factor))
    return allowed


def _learn(player: Player, beta: float, old: Learned, evidence: Evidence) -> Learned:
    """Follow the evidence for a period.

    The push rises while the gradient keeps its direction, as it does when the players circle, and
    falls toward momentum while noise or overshooting turns it back.

    A random walk comes √age steps far. So the distance from the anchor over √age is a step that
    the run has shown it can use, as in DoG (Ivgi et al., 2023). It shortens as progress ends.
    """
    alive = (evidence.power / _ALIVE).clamp(max=1)
    age = old.age + PERIOD * alive
    vote = _PUSH_GAIN * (1 - beta) * (evidence.agreement + _PUSH_BIAS * (1 - beta))
    push = (old.push + PERIOD * (alive * vote - (1 - alive) * _RETREAT)).clamp(max=_MOST_PUSH)
    agreement = old.agreement.lerp(evidence.agreement, PERIOD * _AGREEMENT_RATE)

    walk = evidence.distance / age.sqrt()
    slowest = _SLOW_IF_NEW * evidence.first_size, _SLOW * evidence.first_size
    slow = torch.where(evidence.zeros >= _NEW, *slowest)
    step = _STRIDE * walk * (walk / slow).square().clamp(max=1)
    swelling = (evidence.size / evidence.first_size).clamp(1, _MOST_SWELLING)
    room = (swelling / (1 + age / _FADE).sqrt()).clamp(max=_MOST_ROOM)
    longest = _LONGEST * room * evidence.first_size

    lr, peak = player.mean(step_size_of), old.peak_lr
    for name in {"first_lr", "initial_lr", "max_lr"} & player.groups[0].keys():
        peak = peak.maximum(player.mean(partial(_option, name)))
    # Rising while lr is away from its peak would undo a warm-up or a decay.
    pace = torch.where(lr < 1.0001 * peak, (lr / peak) ** 4, 0)
    ceiling = old.growth * torch.exp(PERIOD * _RISE * (alive * pace - (1 - alive)))
    peak = peak.maximum(lr)
    step = step.minimum(longest).minimum((longest - _MARGIN * peak).maximum(peak))
    growth = (step / peak * _stretch(beta, push, agreement)).nan_to_num().minimum(ceiling)
    return Learned(push, growth.clamp(1, _MOST_GROWTH), age, agreement, peak, old.deficit)


def _weigh(
    player: Player, weights: Tensor, anchor: Tensor, gradient: Tensor, last: Sample, steps: Tensor
) -> Evidence:
    beta2, eps = float(player.groups[0]["betas"][1]), float(player.groups[0]["eps"])
    square = player.buffer("exp_avg_sq").lerp(gradient.square(), 1 - beta2) / (1 - beta2**steps)
    both = torch.stack([gradient, last.trend]) / (square.sqrt() + eps)
    scaled, trend = both.nan_to_num(0, 0, 0)
    # An entry whose last step was undone, by a bound or a mask, has no say.
    scaled = scaled.masked_fill((weights == last.before) & (last.after != last.before), 0)
    # One that starts at zero has no size to measure a step against.
    has_size = ((anchor != 0) & (weights != 0)).to(anchor)
    logs = torch.xlogy(has_size, torch.stack([anchor, weights]).abs())
    votes, distances = scaled * trend, (weights - anchor).abs() * has_size
    terms = torch.ones_like(votes), scaled.square(), votes, votes.abs(), distances, has_size, *logs
    of_weights, of_vectors = player.shares()
    vector_terms = torch.stack([of_vectors, of_vectors * (anchor == 0)])
    sums = player.total(torch.cat([vector_terms, torch.stack(terms) * of_weights]).sum(1))
    vectors, zeros, count, power, net, mass, distance, sized = sums[:-2]
    means = (power / count).nan_to_num(), (net / mass).nan_to_num(), distance / count
    return Evidence(*means, zeros / vectors, *(sums[-2:] / sized).exp())


def _adams_push(group: Group) -> float:
    return -1.0 if group["betas"][0] else 0.0


def _project(group: Group, v: Vectors) -> None:
    v.weights.project_(group["constraint"], 0.0)


def _option(name: str, group: Group) -> Any:
    return group.get(name, 0.0)


def _moving(group: Group) -> list[Tensor]:
    return [param for param in group["params"] if param.grad is not None]
