"""The extra anchored gradient method."""

import math
from collections.abc import Sequence

from torch.optim.optimizer import ParamsT

from .._base.options import Group, arguments
from ..constraints import Constraint
from .core.optimizer import AnchoredOptimizer, Phase
from .core.sequences import StepRule
from .engine.vectors import Vectors


class EAG(AnchoredOptimizer):
    """Extra anchored gradient, with a fixed or a moving anchor.

    For monotone, R-Lipschitz games, where ‖G(z^k)‖² falls like 1/k². With β_k = 1/(k+2):

        w         = z^k + β_k (z̄^k − z^k)
        z^{k+1/2} = w − α_k G(z^k)
        z^{k+1}   = w − α_k G(z^{k+1/2})
        z̄^{k+1}   = z̄^k ± γ_{k+1} G(z^{k+1})

    Two gradients an iteration, and two buffers. The method is that of
    [Yoon and Ryu (2021)](https://arxiv.org/abs/2102.07922), with the moving anchor of
    [Alcala, Chow and Sunkula (2025)](https://arxiv.org/abs/2506.07290).

    Args:
        params: Parameters, or groups that may each set any of the options.
        lr: The first step size α_0. Give this, ``lipschitz``, or both: each implies the other.
        lipschitz: The Lipschitz constant R of G.
        variant: ``"V"`` decays the step from 0.618/R; ``"C"`` keeps it at 1/(8R).
        anchor: ``"fixed"``, ``"ascending"`` (+γ), ``"descending"`` (−γ), ``"average"`` (for noisy
            gradients) or ``"none"`` (plain extragradient).
        anchor_gradient: ``"reuse"`` moves the anchor along the next iteration's first gradient.
            ``"fresh"`` spends a third one, as the stochastic method of the paper does. With exact
            gradients the two are the same.
        c0: How heavy a moving anchor is: twice the value moves it half as far. It has the units
            of R. By default 1.01 times the smallest that the theorem allows.
        condition_number: The paper's K_G: how many times the mean square of a noisy gradient may
            exceed the square of the exact one. It shortens the step and the anchor's moves.
        restart: None, a period in iterations, or ``"adaptive"``: when the residual of all groups
            and ranks has fallen tenfold, or the anchor has stood for half the run and over ten
            iterations. A restart moves the anchor to the iterate, and sets k to 0.
        constraint: A projection or prox, such as ``Simplex()``, applied after each move. It is
            refused with a moving anchor, which follows a G that then need not vanish.
        maximize: Ascend along ``.grad``, as in ``torch.optim``.

    Examples:
        >>> import torch_anchor
        >>> game = torch_anchor.problems.Bilinear(size=2)
        >>> opt = EAG(game.param_groups(), lipschitz=game.lipschitz, anchor="descending")
        >>> for _ in range(200):
        ...     _ = game.step(opt)
        >>> bool(game.point().dist(game.solution) < 0.2)
        True
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        lipschitz: float | None = None,
        *,
        variant: str = "V",
        anchor: str = "fixed",
        anchor_gradient: str = "reuse",
        c0: float | None = None,
        condition_number: float = 1.0,
        restart: int | str | None = None,
        constraint: Constraint | None = None,
        maximize: bool = False,
    ) -> None:
        super().__init__(**arguments(locals()))

    def step_rule(self, group: Group) -> StepRule:
        if group["variant"] == "C" and group["anchor"] != "none":
            return StepRule(best=1 / 8, proven=1 / 8)
        if group["anchor"] == "none":
            return StepRule(best=0.618, proven=1.0)
        # The stochastic theorem also asks for α_0·R < 1/√2, whatever K_G is.
        root = math.sqrt(group["condition_number"])
        proven = 3 / 4 if root == 1 else min(3 / 4, root / math.sqrt(2))
        return StepRule(best=0.618, proven=proven, decay=1.0)

    def phases(self) -> Sequence[Phase]:
        fresh = any(group["anchor_gradient"] == "fresh" for group in self.param_groups)
        return (self.look_ahead, self.correct, self.move_anchor)[: 3 if fresh else 2]

    def look_ahead(self, v: Vectors, group: Group) -> None:
        """From z^k to z^{k+1/2}."""
        c = self.coefficients(group)
        if group["anchor_gradient"] == "reuse":
            v.anchor.add_(v.grad, c.gamma)
        v.lead.copy_(v.grad, -c.step_size)
        v.weights.lerp_(v.anchor, c.beta).add_(v.lead)
        self.project(v, group, c.step_size, ahead=True)

    def correct(self, v: Vectors, group: Group) -> None:
        """From z^{k+1/2} to z^{k+1}."""
        c = self.coefficients(group)
        v.weights.add_(v.lead, -1).add_(v.grad, -c.step_size)
        self.project(v, group, c.step_size)
        v.anchor.lerp_(v.weights, c.averaging)

    def move_anchor(self, v: Vectors, group: Group) -> None:
        """From z̄^k to z̄^{k+1}, on a gradient of its own."""
        if group["anchor_gradient"] == "fresh":
            v.anchor.add_(v.grad, self.coefficients(group, ahead=True).gamma)

    def check(self, group: Group) -> None:
        super().check(group)
        if not isinstance(group["anchor_gradient"], str):
            raise ValueError(
                f"EAG got anchor_gradient={group['anchor_gradient']!r}. Set it to 'reuse' or "
                "'fresh': only AnchoredPopov has points between the two."
            )
