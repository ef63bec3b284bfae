"""The theorems of EAG, Popov and FEG, evaluated on a run."""

import contextlib
import math
import weakref
from typing import Any

import torch
from torch import Tensor

from .._anchored.core import schedule
from .._anchored.core.anchors import Offset
from .._anchored.eag import EAG
from .._anchored.feg import FEG
from .._anchored.popov import AnchoredPopov, gradient_mix
from .._base.options import ANCHOR_SIGN
from .._saddle.operator import Closure, SaddleOperator
from ..problems import AdditiveNoise, Oracle, Problem
from . import moving_anchor
from .closure_game import ClosureGame
from .hypotheses import Hypotheses, residual_squared


class Certificate:
    """What the theory says about a run of ``opt`` on ``problem``, read between iterations.

    Create it before the first step, with the problem or oracle that supplies the gradients. It
    takes any optimizer, and changes nothing in the run.

    `bound` and `lyapunov` evaluate the method's formulas even where their assumptions fail. Only
    `status` says whether they are a promise, and `reason` why not.

    It checks the hypotheses that it can see: the options, that each step is given G, that nothing
    else moves the weights, the solution, and R and ρ between successive points. That R and ρ hold
    everywhere else is your claim.

    Each value and each step costs an exact evaluation of G. On an oracle the bound uses
    each sample's squared error for its variance, so average both sides over seeds. The status
    is then "stated by the paper" if ``condition_number`` covers the oracle's K_G, and also for
    ``AdditiveNoise(decay=4)``, which meets the theorem's variance condition.

    Args:
        problem: A `Problem`, or a `SaddleOperator` together with the keywords below.
        closure: Returns the losses, as for ``SaddleOperator.step``.
        lipschitz: The game's R. By default it is the one that the optimizer assumes.
        rho: The game's ρ, which is 0 if it is convex-concave. Without it nothing is proven.
        solution: z*, as one flat vector in the order of ``parameters()``. The bound needs it.

    Examples:
        >>> from torch_anchor import FEG, Certificate, problems
        >>> game = problems.Bilinear(size=3)
        >>> opt = FEG(game.param_groups(), lipschitz=game.lipschitz)
        >>> certificate = Certificate(opt, game)
        >>> game.step(opt)
        >>> certificate.status, certificate.norm_squared <= certificate.bound
        ('proven', True)
    """

    def __init__(
        self,
        opt: torch.optim.Optimizer,
        problem: Problem | SaddleOperator,
        *,
        closure: Closure | None = None,
        lipschitz: float | None = None,
        rho: float | None = None,
        solution: Any = None,
    ) -> None:
        ascending: set[Tensor] = set()
        if isinstance(problem, SaddleOperator) and callable(closure):
            ascending.update(problem._players[1] if problem.zero_sum else ())
            lipschitz = opt.param_groups[0].get("lipschitz") if lipschitz is None else lipschitz
            problem = ClosureGame(problem, closure, lipschitz=lipschitz, rho=rho, solution=solution)
        elif not isinstance(problem, Problem):
            raise TypeError(
                f"A certificate needs a Problem, or a SaddleOperator with closure=, and got "
                f"{type(problem).__name__}. For a function, pass Problem(start, operator=function)."
            )
        elif any(given is not None for given in (closure, lipschitz, rho, solution)):
            raise TypeError(
                "Certificate got a Problem together with closure, lipschitz, rho or solution, "
                "which are for a SaddleOperator. Give the constants to the Problem."
            )
        trained = {param for group in opt.param_groups for param in group["params"]}
        if not trained.issuperset(problem._weights()):
            raise ValueError(
                "The optimizer does not hold this problem's weights. Build it from "
                "problem.param_groups(), and pass that same problem."
            )
        self._opt: Any = opt
        self._problem = problem
        self._start: Tensor | None = None  # z^0
        self._look_ahead: Tensor | None = None  # Popov's ẑ^{k−1}
        self._noise = 0.0  # the paper's sum(k − 1), with each squared error for its variance
        self._hypotheses = Hypotheses(opt, problem, ascending) if self._has_theory() else None
        if self._hypotheses:
            # Weakly, so that the optimizer stops paying for a certificate that was dropped.
            proxy = weakref.proxy(self)
            for hook in (
                opt.register_step_pre_hook(lambda *_: proxy._observe()),
                opt.register_step_post_hook(lambda *_: proxy._hypotheses.after_step()),
            ):
                weakref.finalize(self, hook.remove)

    @property
    def norm_squared(self) -> float:
        """The exact ‖G(z^k)‖², or under constraints R²‖z^k − P(z^k − G(z^k)/R)‖²."""
        return self._residual(self._point("at_iterate"))

    @property
    def anchor_norm_squared(self) -> float | None:
        """`norm_squared` at an averaging anchor, which is then the answer, and otherwise None."""
        group = self._group
        if group.get("anchor") != "average" or isinstance(self._opt._anchor_form(group), Offset):
            return None
        return self._residual(self._point("at_anchor"))

    @property
    def bound(self) -> float | None:
        """The bound on `norm_squared` (on its mean, under noise), or None if there is none.

        The theorems assume exact arithmetic. So the bound on ‖G‖ includes an allowance of one
        rounding error of the weights for each step, which matters in long runs in float32.
        """
        solution = self._problem.solution
        if not self._has_theory() or solution is None or (start := self._origin()) is None:
            return None
        distance = _square(start - solution)
        if (exact := self._exact_bound(distance)) is None:
            return None
        size = _square(solution) ** 0.5 + distance**0.5
        rounding = self._age() * torch.finfo(start.dtype).eps * self._group["lipschitz"] * size
        return (exact**0.5 + rounding) ** 2

    def _exact_bound(self, distance: float) -> float | None:
        group, k = self._group, self._age()
        if proof := self._own_proof():
            decay = k**2 if isinstance(self._opt, FEG) else (k + 1) * (k + 2)
            return (
                proof.constant * group["lipschitz"] ** 2 * distance / decay if decay else math.inf
            )
        if group["anchor"] == "descending":
            return None
        if group.get("variant") == "C":
            return 260 * distance / (8 * group["nominal_lr"] * (k + 1)) ** 2
        final_step = self._opt._final_step(group)
        # A fixed anchor obeys the moving anchor's theorem with c_k = 1/α_∞ throughout.
        c0 = group["c0"] if group["anchor"] == "ascending" else 1 / final_step
        if isinstance(self._opt, FEG):
            return 4 * c0 * distance / (final_step * k**2) if k else math.inf
        budget = (group["nominal_lr"] * group["lipschitz"] ** 2 + c0) * distance + self._noise
        return 4 * budget / (final_step * (k + 1) * (k + 2))

    @property
    def lyapunov(self) -> float | None:
        """V_k, which never rises, but for rounding, while `status` is "proven".

        It is None for EAG-C, under constraints, and for a moving anchor with z* unknown.
        Where the bound is that of docs/reference/proof.md, this is its W_k, in the units of V_k.
        """
        if not self._has_theory() or self._group.get("variant") == "C" or any(self._constraints()):
            return None
        opt, group, k = self._opt, self._group, self._age()
        now, solution = opt.coefficients(group), self._problem.solution
        z, anchor = self._point("at_iterate"), self._point("at_anchor")
        g = self._operator(z)
        if not isinstance(opt, AnchoredPopov) and group.get("anchor_gradient") != "fresh":
            anchor += now.gamma * g  # the optimizer makes this move when it next gets G(z^k)

        a, b = now.step_size * (k + 1) * (k + 2) / 2, k + 1
        if isinstance(opt, FEG):
            a, b = opt._final_step(group) * k**2 / 2 - k * group["rho"], k
        value = a * _square(g) + b * float(g @ (z - anchor))
        if isinstance(opt, AnchoredPopov) and k:
            if self._look_ahead is None:
                return None
            value += a * group["lipschitz"] ** 2 * _square(z - self._look_ahead)
        if group["anchor"] == "fixed":
            return value
        if solution is None:
            return None
        if proof := self._own_proof():
            share, product = proof.weights(self._moving_method(), k)
            value = share * value + group["lipschitz"] * _square(solution - anchor)
            return value / (proof.b[0] * product)
        return value + now.c * _square(solution - anchor)

    @property
    def status(self) -> str:
        """One of "proven", "stated by the paper" (the stochastic theorem) and "none"."""
        if self.reason:
            return "none"
        return "stated by the paper" if isinstance(self._problem, Oracle) else "proven"

    @property
    def reason(self) -> str | None:
        """Why `status` is "none", or None if it is not."""
        stated = self._method_objection() or self._game_objection() or self._noise_objection()
        return stated or (self._hypotheses and self._hypotheses.violation()) or None

    def scalars(self) -> dict[str, float]:
        """The values by TensorBoard tag. The bound is left out where `status` is "none".

        The tags are ``certificate/`` and ``norm_squared``, ``anchor_norm_squared``, ``bound``,
        ``lyapunov`` or ``distance_squared``.
        """
        values = {
            "norm_squared": self.norm_squared,
            "anchor_norm_squared": self.anchor_norm_squared,
            "lyapunov": self.lyapunov,
            "bound": None if self.reason else self.bound,
        }
        if self._problem.solution is not None:
            values["distance_squared"] = _square(self._point("at_iterate") - self._problem.solution)
        return {f"certificate/{k}": v for k, v in values.items() if v not in (None, math.inf)}

    def _method_objection(self) -> str | None:
        opt, group = self._opt, self._group
        if any(g.get("restart") or g.get("restarts") for g in opt.param_groups):
            return "The theorems do not cover restarts."
        if not (self._has_theory() and self._hypotheses):
            return "The theorems are for EAG, AnchoredPopov and FEG with a fixed or moving anchor."
        if group["anchor"] != "fixed" and group.get("variant") == "C":
            return "EAG-C has no published proof for a moving anchor."
        if self._origin() is None:
            return "The certificate did not see the start of this run."
        if objections := self._range_objections():
            return " ".join(objections)
        if self._needs_own_proof() and not self._own_proof():
            return "No multipliers were found for this step and c0. Raise c0."
        return None

    def _range_objections(self) -> list[str]:
        opt, group = self._opt, self._group
        smallest_c0 = schedule.smallest_c0(opt._final_step(group))
        return schedule.objections(group, opt.step_rule(group), smallest_c0)

    def _needs_own_proof(self) -> bool:
        """Whether this is a moving anchor that the published theorems leave out."""
        anchor, is_popov = self._group["anchor"], isinstance(self._opt, AnchoredPopov)
        return anchor == "descending" or anchor == "ascending" and is_popov

    def _own_proof(self) -> moving_anchor.Proof | None:
        applies = self._needs_own_proof() and self._group.get("variant") != "C"
        if not applies or self._range_objections():
            return None
        return moving_anchor.prove(self._moving_method())

    def _moving_method(self) -> moving_anchor.Method:
        opt, group, lipschitz = self._opt, self._group, self._group["lipschitz"]
        step = opt._final_step(group) if isinstance(opt, FEG) else group["nominal_lr"]
        return moving_anchor.Method(
            step * lipschitz,
            opt.step_rule(group).decay,
            group["c0"] * group["condition_number"] / lipschitz,
            ANCHOR_SIGN[group["anchor"]],
            is_stale=isinstance(opt, AnchoredPopov) and gradient_mix(group) < 1,
            tau=group["nominal_lr"] * lipschitz if isinstance(opt, FEG) else 0.0,
        )

    def _game_objection(self) -> str | None:
        problem, group = self._problem, self._group
        if problem.lipschitz is None or problem.rho is None:
            return "The problem does not state both its lipschitz and its rho."
        if group["lipschitz"] < problem.lipschitz * (1 - 1e-12):
            return f"The optimizer assumes R = {group['lipschitz']}, below {problem.lipschitz}."
        if group.get("rho", 0) > problem.rho:
            return f"The optimizer assumes ρ = {group.get('rho', 0)}, above {problem.rho}."
        if self._applied_constraints() != list(problem.constraints):
            return "The optimizer's constraints are not those of the problem."
        plain_feg = group.get("rho") == 0 and group["anchor"] == "fixed"
        if any(problem.constraints) and not plain_feg:
            return "Under constraints the bound is for FEG with a fixed anchor and rho=0."
        return None

    def _noise_objection(self) -> str | None:
        oracle, group = self._problem, self._group
        if not isinstance(oracle, Oracle):
            return None
        if group.get("variant") != "V" or group["anchor"] == "descending":
            return "The stochastic theorem is for EAG-V, with a fixed or an ascending anchor."
        if group["anchor"] == "ascending" and group["anchor_gradient"] != "fresh":
            return "The stochastic theorem needs anchor_gradient='fresh'."
        if self._start is None and group["age"]:
            return "The certificate did not see all of this run's noise."
        fades = isinstance(oracle, AdditiveNoise) and oracle.decay >= 4
        if not fades and oracle.condition_number > group["condition_number"]:
            return (
                f"The oracle has K_G = {oracle.condition_number}, above the optimizer's "
                f"condition_number={group['condition_number']}."
            )
        return None

    def _observe(self) -> None:
        """Note, before a step, what cannot be recovered from the state afterwards."""
        opt, problem = self._opt, self._problem
        assert self._hypotheses
        self._hypotheses.before_step()
        if not self._has_theory():
            return
        if opt.iteration == opt.phase == 0:
            self._start, self._noise = problem.point(), 0.0
        if isinstance(opt, AnchoredPopov) and opt.phases()[opt.phase] != opt.move_anchor:
            self._look_ahead = problem.point()
        if isinstance(problem, Oracle) and isinstance(opt, EAG) and opt.phase < 2:
            self._noise += self._noise_term()

    def _noise_term(self) -> float:
        """2A_kα_kR‖Ĝ − G‖², over 1 − β_k at the half point."""
        problem, group, k = self._problem, self._group, self._group["age"]
        estimates = [weight.grad for weight in problem._weights()]
        if any(estimate is None for estimate in estimates):
            return 0.0
        error = torch.cat([e.flatten() for e in estimates]) - self._operator(problem.point())
        now = self._opt.coefficients(group)
        weight = now.step_size**2 * (k + 1) * (k + 2) * group["lipschitz"]
        return weight * _square(error) / (1 - now.beta * self._opt.phase)

    @property
    def _group(self) -> dict[str, Any]:
        return self._opt.param_groups[0]

    def _has_theory(self) -> bool:
        return (
            type(self._opt) in (EAG, AnchoredPopov, FEG)
            and self._group["anchor"] not in ("none", "average")
            and self._group["restart"] != "adaptive"
        )

    def _age(self) -> int:
        if self._opt.phase:
            raise RuntimeError(
                f"The optimizer is in phase {self._opt.phase}, and the theorems speak of whole "
                "iterations. Read the certificate when opt.phase is 0, as after problem.step(opt)."
            )
        return self._group["age"]

    def _origin(self) -> Tensor | None:
        """z^0, which an anchor that has not moved also remembers across a checkpoint."""
        if self._group["anchor"] == "fixed" or self._group["age"] == 0:
            return self._point("at_anchor")
        return self._start

    def _point(self, view: str) -> Tensor:
        with getattr(self._opt, view, contextlib.nullcontext)():
            return self._problem.point()

    def _residual(self, z: Tensor) -> float:
        return residual_squared(self._problem, z, self._operator(z), self._constraints())

    def _operator(self, z: Tensor) -> Tensor:
        return self._problem.operator(z).detach()

    def _applied_constraints(self) -> list[Any]:
        applied = {p: g.get("constraint") for g in self._opt.param_groups for p in g["params"]}
        return [applied[weight] for weight in self._problem._weights()]

    def _constraints(self) -> list[Any]:
        pairs = zip(self._applied_constraints(), self._problem.constraints, strict=True)
        return [applied or stated for applied, stated in pairs]


def _square(vector: Tensor) -> float:
    return float(vector.square().sum())
