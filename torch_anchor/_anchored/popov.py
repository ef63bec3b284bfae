"""Popov's method with an anchor."""

import math
from collections.abc import Sequence

from torch.optim.optimizer import ParamsT

from .._base.options import Group, arguments
from ..constraints import Constraint
from .core.optimizer import AnchoredOptimizer, Phase
from .core.progress import Progress
from .core.sequences import StepRule
from .engine.vectors import Vectors

_BEST = 1 / (2 * math.sqrt(3))
_RULE = StepRule(best=_BEST, proven=_BEST, decay=2.0)
_WITHOUT_ANCHOR = _RULE._replace(proven=1 / 2)


class AnchoredPopov(AnchoredOptimizer):
    """Popov's method with a fixed or a moving anchor.

    For monotone, R-Lipschitz games at half the cost of `EAG`: the look-ahead reuses the last
    gradient. With β_k = 1/(k+2) and ẑ^{−1} = z^0:

        w       = z^k + β_k (z̄^k − z^k)
        ẑ^k     = w − η_k G(ẑ^{k−1})
        z^{k+1} = w − η_k G(ẑ^k)
        z̄^{k+1} = z̄^k ± γ_{k+1} G((1 − t) ẑ^k + t z^{k+1})

    One gradient an iteration and one more at each start, and two buffers. The weights rest at
    ẑ^k: read z^k with `at_iterate`. The method is that of
    [Tran-Dinh and Luo (2021)](https://arxiv.org/abs/2110.08150), with the moving anchor of
    [Alcala, Chow and Sunkula (2025)](https://arxiv.org/abs/2506.07290).

    The arguments are those of `EAG`, where ``lipschitz`` implies η_0 = 1/(2√3 R), and:

    Args:
        anchor_gradient: ``"reuse"`` (t = 0, the paper's version 2), ``"fresh"`` (t = 1, version 1)
            or t itself. Any t above zero costs a second gradient, and any between a third buffer.

    Examples:
        >>> import torch_anchor
        >>> game = torch_anchor.problems.Bilinear(size=2)
        >>> opt = AnchoredPopov(game.param_groups(), lipschitz=game.lipschitz)
        >>> for _ in range(200):
        ...     _ = game.step(opt)
        >>> with opt.at_iterate():
        ...     bool(game.point().dist(game.solution) < 0.5)
        True
    """

    _occasional = AnchoredOptimizer._occasional | {"detour"}

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        lipschitz: float | None = None,
        *,
        anchor: str = "fixed",
        anchor_gradient: str | float = "reuse",
        c0: float | None = None,
        condition_number: float = 1.0,
        restart: int | str | None = None,
        constraint: Constraint | None = None,
        maximize: bool = False,
    ) -> None:
        super().__init__(**arguments(locals()))

    def step_rule(self, group: Group) -> StepRule:
        return _WITHOUT_ANCHOR if group["anchor"] == "none" else _RULE

    def buffers(self, group: Group) -> tuple[str, ...]:
        return super().buffers(group) + (("detour",) if 0 < gradient_mix(group) < 1 else ())

    def phases(self) -> Sequence[Phase]:
        first = all(Progress(group).age == 0 for group in self.param_groups)
        fresh = any(gradient_mix(group) > 0 for group in self.param_groups)
        rest = (self.correct, self.move_anchor) if fresh else (self.advance,)
        return (self.prime, *rest) if first else rest

    def prime(self, v: Vectors, group: Group) -> None:
        """From z^0 to ẑ^0."""
        step_size = self.coefficients(group).step_size
        v.weights.add_(v.lead.copy_(v.grad, -step_size))
        self.project(v, group, step_size, ahead=True)

    def correct(self, v: Vectors, group: Group) -> None:
        """From ẑ^k to z^{k+1}, or to the point on the way where the anchor wants its gradient."""
        now, ahead = self.coefficients(group), self.coefficients(group, ahead=True)
        t = gradient_mix(group)
        if 0 < t < 1:
            v.detour.copy_(v.lead, 1 - t).add_(v.grad, (1 - t) * now.step_size)
        v.weights.add_(v.lead, -1).add_(v.grad, -now.step_size)
        self.project(v, group, now.step_size)
        v.anchor.lerp_(v.weights, now.averaging)
        v.lead.copy_(v.grad, -ahead.step_size)
        if t == 0:
            v.anchor.add_(v.grad, ahead.gamma)
        elif t < 1:
            v.weights.add_(v.detour)

    def move_anchor(self, v: Vectors, group: Group) -> None:
        """From there to ẑ^{k+1}."""
        ahead = self.coefficients(group, ahead=True)
        if gradient_mix(group) > 0:
            v.anchor.add_(v.grad, ahead.gamma)
        if 0 < gradient_mix(group) < 1:
            v.weights.add_(v.detour, -1)
        v.weights.lerp_(v.anchor, ahead.beta).add_(v.lead)
        self.project(v, group, ahead.step_size, ahead=True)

    def advance(self, v: Vectors, group: Group) -> None:
        """From ẑ^k to ẑ^{k+1}, on one gradient."""
        self.correct(v, group)
        self.move_anchor(v, group)

    def to_iterate(self, v: Vectors, group: Group) -> None:
        if self.phases()[Progress(group).phase] != self.move_anchor:
            self._undo_look_ahead(v, group, self.coefficients(group).beta)
        elif 0 < gradient_mix(group) < 1:
            v.weights.add_(v.detour, -1)

    def check(self, group: Group) -> None:
        super().check(group)
        if group["constraint"] and 0 < gradient_mix(group) < 1:
            raise ValueError(
                f"AnchoredPopov got a constraint with anchor_gradient={group['anchor_gradient']}, "
                "which serves moving anchors alone. Leave anchor_gradient out."
            )

    def rest(self, v: Vectors, group: Group) -> None:
        super().rest(v, group)
        if 0 < gradient_mix(group) < 1:
            v.detour.zero_()

    def _pauses(self, group: Group) -> bool:
        return not any(gradient_mix(other) for other in self.param_groups)


def gradient_mix(group: Group) -> float:
    """The t of the recurrence."""
    choice = group["anchor_gradient"]
    return float(choice == "fresh") if isinstance(choice, str) else choice
