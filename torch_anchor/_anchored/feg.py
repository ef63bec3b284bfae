"""The fast extragradient method."""

from collections.abc import Callable, Sequence
from typing import Any

from torch.optim.optimizer import ParamsT

from .._base.options import Group, arguments
from ..constraints import Constraint
from .core.optimizer import AnchoredOptimizer, Phase
from .core.progress import Progress
from .core.sequences import Coefficients, StepRule
from .engine.vectors import Vectors
from .step_search import control, trial
from .step_search.control import searches


class FEG(AnchoredOptimizer):
    """Fast extragradient, with a fixed or a moving anchor.

    For R-Lipschitz games that are monotone, or ρ-comonotone with ρ > −1/(2R). With β_k = 1/(k+1),
    τ = 1/R and s = τ + 2ρ:

        w         = z^k + β_k (z̄^k − z^k)
        z^{k+1/2} = w − (1 − β_k) s G(z^k)
        z^{k+1}   = w − τ G(z^{k+1/2}) − 2ρ (1 − β_k) G(z^k)
        z̄^{k+1}   = z̄^k ± γ_{k+1} G(z^{k+1})

    The fixed anchor has ‖G(z^k)‖² <= 4‖z^0 − z*‖²/(sk)². Two gradients an iteration, two buffers.
    The method is that of [Lee and Kim (2021)](https://arxiv.org/abs/2106.02326), with the moving
    anchor of [Alcala, Chow and Sunkula (2025)](https://arxiv.org/abs/2506.07290).

    With a constraint both points are projected, and G(z^k) + n^k stands for G(z^k), where n^k is
    the normal of the last projection. For a fixed anchor and ρ = 0 the bound then holds for that
    sum, by [Cai, Oikonomou and Zheng (2022)](https://arxiv.org/abs/2206.05248).

    ``FEG(params, restart="adaptive")``, with neither ``lr`` nor ``lipschitz``, measures τ and ρ as
    it goes, by the rule that `solve` builds on. It needs exact gradients and every player in this
    one optimizer. The weights rest at a trial point: read the last accepted one with `at_iterate`.
    It refuses a scheduler, ``rho``, other anchors and `extrapolation`, and starts over when
    parameters are added, frozen or released. A trial with a NaN gradient is rejected like any
    other, but `SaddleOperator.step` raises before the optimizer sees one.

    The arguments are those of `EAG`, where ``lr`` is τ, and:

    Args:
        rho: The comonotonicity ρ of the game. Zero for a monotone one.

    Examples:
        >>> from torch_anchor import problems
        >>> game = problems.Comonotone(rho=-1 / 3)
        >>> opt = FEG(game.param_groups(), lipschitz=game.lipschitz, rho=game.rho)
        >>> for _ in range(100):
        ...     game.step(opt)
        >>> bool(game.point().norm() < 0.1)
        True
    """

    _step_control_type = control.StepSearch

    def __init__(
        self,
        params: ParamsT,
        lr: float | None = None,
        lipschitz: float | None = None,
        *,
        rho: float = 0.0,
        anchor: str = "fixed",
        c0: float | None = None,
        condition_number: float = 1.0,
        restart: int | str | None = None,
        constraint: Constraint | None = None,
        maximize: bool = False,
    ) -> None:
        super().__init__(**arguments(locals()))

    def step_rule(self, group: Group) -> StepRule:
        # At 1/R, extragradient without the fading pull circles a bilinear game for ever.
        best = 0.7 if group["anchor"] == "none" else 1.0
        return StepRule(best=best, proven=1.0, offset=1)

    def phases(self) -> Sequence[Phase]:
        if searches(self.param_groups[0]):
            return trial.phases(self)
        return (self.look_ahead, self.correct)

    def look_ahead(self, v: Vectors, group: Group) -> None:
        """From z^k to z^{k+1/2}."""
        c = self.coefficients(group)
        v.anchor.add_(v.grad, c.gamma)
        length = (1 - c.beta) * c.step_size * (1 + _twist(group))
        v.lead.copy_(v.grad, -length)
        if group["constraint"]:
            v.lead.add_(v.normal, -length)
        v.weights.lerp_(v.anchor, c.beta).add_(v.lead)
        # A step of zero, because n^k has applied the prox already: this only keeps it feasible.
        self.project(v, group, 0.0, ahead=True)

    def correct(self, v: Vectors, group: Group) -> None:
        """From z^{k+1/2} to z^{k+1}. The lead holds G(z^k), so the ρ term is a share of it."""
        c = self.coefficients(group)
        v.weights.add_(v.lead, -1 / (1 + _twist(group))).add_(v.grad, -c.step_size)
        if group["constraint"]:  # the share is of the lead as it was before its projection
            v.weights.add_(v.normal, _twist(group) / (1 + _twist(group)))
        self.project(v, group, c.step_size)
        v.anchor.lerp_(v.weights, c.averaging)

    def buffers(self, group: Group) -> tuple[str, ...]:
        return super().buffers(group) + (trial.buffers(group) if searches(group) else ())

    def coefficients(self, group: Group, *, ahead: bool = False) -> Coefficients:
        if not searches(group):
            return super().coefficients(group, ahead=ahead)
        search = trial.search_of(group)
        return Coefficients(search.step, search.beta, gamma=0.0, c=0.0, averaging=0.0)

    def to_iterate(self, v: Vectors, group: Group) -> None:
        if searches(group):
            v.weights.copy_(v.iterate)
        else:
            super().to_iterate(v, group)

    def extrapolation(self, closure: Callable[[], Any] | None = None) -> Any:
        if searches(self.param_groups[0]):
            raise RuntimeError(
                "FEG finds its own step here, and some of its iterations have no look-ahead. Call "
                "step() for every gradient in place of extrapolation(), or give FEG an lr."
            )
        return super().extrapolation(closure)

    def check(self, group: Group) -> None:
        super().check(group)
        if searches(group):
            control.check(group)
        if _twist(group) <= -1:
            step = Progress(group).nominal_lr
            raise ValueError(
                f"FEG got rho={group['rho']} with a step of {step:.4g}, and needs "
                f"rho > {-step / 2:.4g}, that is −1/(2R). Check rho and lipschitz: "
                "a game beyond that range is outside this method."
            )

    def _final_step(self, group: Group) -> float:
        return Progress(group).nominal_lr * (1 + _twist(group))


def _twist(group: Group) -> float:
    """2ρ/τ. Held as a ratio, so that a scheduler scales the whole update and s stays positive."""
    return 2 * group["rho"] / Progress(group).nominal_lr
