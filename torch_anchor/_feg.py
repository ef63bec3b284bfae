"""The fast extragradient method."""

from collections.abc import Sequence

from torch.optim.optimizer import ParamsT

from ._base import AnchoredOptimizer, Phase
from ._options import Group, arguments
from ._sequences import StepRule
from ._vectors import Vectors


class FEG(AnchoredOptimizer):
    """Fast extragradient (Lee and Kim), with a fixed or a moving anchor.

    For R-Lipschitz games that are monotone, or ρ-comonotone with ρ > −1/(2R). With β_k = 1/(k+1),
    τ = 1/R and s = τ + 2ρ::

        w         = z^k + β_k (z̄^k − z^k)
        z^{k+1/2} = w − (1 − β_k) s G(z^k)
        z^{k+1}   = w − τ G(z^{k+1/2}) − 2ρ (1 − β_k) G(z^k)
        z̄^{k+1}   = z̄^k ± γ_{k+1} G(z^{k+1})

    The fixed anchor has ‖G(z^k)‖² <= 4‖z^0 − z*‖²/(sk)². Two gradients an iteration, two buffers.

    The arguments are those of `EAG`, where ``lr`` is τ, and:

    Args:
        rho: The comonotonicity ρ of the game. Zero for a monotone one.
    """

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
        maximize: bool = False,
    ) -> None:
        super().__init__(**arguments(locals()))

    def step_rule(self, group: Group) -> StepRule:
        # At 1/R, extragradient without the fading pull circles a bilinear game for ever.
        best = 0.7 if group["anchor"] == "none" else 1.0
        return StepRule(best=best, proven=1.0, offset=1)

    def phases(self) -> Sequence[Phase]:
        return (self.look_ahead, self.correct)

    def look_ahead(self, v: Vectors, group: Group) -> None:
        """From z^k to z^{k+1/2}."""
        c = self.coefficients(group)
        v.anchor.add_(v.grad, c.gamma)
        v.lead.copy_(v.grad, -(1 - c.beta) * c.step_size * (1 + _twist(group)))
        v.weights.lerp_(v.anchor, c.beta).add_(v.lead)

    def correct(self, v: Vectors, group: Group) -> None:
        """From z^{k+1/2} to z^{k+1}. The lead holds G(z^k), so the ρ term is a share of it."""
        c = self.coefficients(group)
        v.weights.add_(v.lead, -1 / (1 + _twist(group))).add_(v.grad, -c.step_size)
        v.anchor.lerp_(v.weights, c.averaging)

    def _final_step(self, group: Group) -> float:
        return group["nominal_lr"] * (1 + _twist(group))

    def _check(self, group: Group) -> None:
        super()._check(group)
        if _twist(group) <= -1:
            raise ValueError(
                f"FEG got rho={group['rho']} with a step of {group['nominal_lr']:.4g}, and needs "
                f"rho > {-group['nominal_lr'] / 2:.4g}, that is −1/(2R). Check rho and lipschitz: "
                "a game beyond that range is outside this method."
            )


def _twist(group: Group) -> float:
    """2ρ/τ. Held as a ratio, so that a scheduler scales the whole update and s stays positive."""
    return 2 * group["rho"] / group["nominal_lr"]
