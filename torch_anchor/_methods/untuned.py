"""How FEG finds its own step: the vector half of the rule. `step_search` has the scalars.

Each iteration makes one trial, and the next gradient is the verdict on it. The weights rest at
the trial point, and the last accepted point is kept so that a rejected trial can start again.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from torch import Tensor

from .._core import restarts
from .._core.optimizer import AnchoredOptimizer, Phase
from .._core.options import Group
from .._core.sequences import Coefficients
from .._engine import shards
from .._engine.buffers import REMAINDER, fit
from .._engine.shards import dot, local
from .._engine.vectors import Vector, Vectors
from . import step_search
from .step_search import Products, Search

_PIECE = 1 << 16  # entries at a time on a CPU, so that the temporaries stay in its cache


class StepFinding(AnchoredOptimizer):
    """The base of `FEG`. It takes over when no group has ``lr`` or ``lipschitz``."""

    @property
    def _untuned(self) -> bool:
        return _is_untuned(self.param_groups[0])

    def _trial_phases(self) -> Sequence[Phase]:
        """At a restart the half point is the iterate, whose gradient is known."""
        return (
            (self._to_half, self._to_trial)
            if _search(self.param_groups[0]).clock
            else (self._dash,)
        )

    def extrapolation(self, closure: Callable[[], Any] | None = None) -> Any:
        """`step`, after a check that a look-ahead is next, for loops written for extragradient."""
        if self._untuned:
            raise RuntimeError(
                "FEG finds its own step here, and some of its iterations have no look-ahead. Call "
                "step() for every gradient in place of extrapolation(), or give FEG an lr."
            )
        return super().extrapolation(closure)

    def _to_half(self, v: Vectors, group: Group) -> None:
        search = _search(group)
        self._settle(v, group)
        length = (1 - search.beta) * search.stride
        v.lead.copy_(_gradient(v, group), -length)
        v.weights.lerp_(v.anchor, search.beta).add_(v.lead)
        self.project(v, group, length, ahead=True)

    def _to_trial(self, v: Vectors, group: Group) -> None:
        search = _search(group)
        v.half_gradient.copy_(v.grad)
        v.scratch.copy_(v.weights)
        v.weights.add_(v.lead, -1).add_(v.residual, -(1 - search.beta) * search.extra)
        self._land(v, group, half=v.scratch)

    def _dash(self, v: Vectors, group: Group) -> None:
        self._settle(v, group)
        v.anchor.copy_(v.weights)
        v.half_gradient.copy_(_gradient(v, group))
        self._land(v, group, half=v.iterate)

    def _settle(self, v: Vectors, group: Group) -> None:
        """Make the trial the iterate, or go back to the iterate."""
        if not _search(group).accepted:
            v.weights.copy_(v.iterate)
            return
        v.iterate.copy_(v.weights)
        v.residual.copy_(v.grad)
        if group["constraint"]:
            v.gradient.copy_(v.grad)
            if group["started"]:
                v.residual.add_(v.normal)

    def _land(self, v: Vectors, group: Group, half: Vector) -> None:
        """Finish the trial, and leave z⁺ − half in the lead for the verdict."""
        step = _search(group).step
        v.weights.add_(v.half_gradient, -step)
        self.project(v, group, step)
        v.lead.copy_(v.weights).add_(half, -1)

    def _decide(self) -> None:
        if not self._untuned:
            super()._decide()
            return
        groups = self.param_groups
        if any(group["lr"] != 1 for group in groups):
            raise ValueError(
                f"FEG finds its own step here, and its groups' lr changed from 1 to "
                f"{[group['lr'] for group in groups]}. Remove the scheduler, or give FEG an lr."
            )
        same_weights = all(
            group["started"] and group["idle"] == idle
            for group, (idle, _) in zip(groups, self._idle(), strict=True)
        )
        if same_weights and self.phase == 1:
            return
        search = self._judge() if same_weights else self._start()
        for group in groups:
            group["search"] = tuple(search)

    def _start(self) -> Search:
        """Begin from the weights, as at the first step, or when others than before are to move."""
        rows = [(p, [_square(v["grad"]), _square(v["weights"])]) for p, v in self._pieces()]
        residual, size = map(math.sqrt, shards.total(rows, 2, self._zero))
        if not math.isfinite(residual + size):
            raise FloatingPointError(
                f"FEG starts from weights of norm {size} with a gradient of norm {residual}, and "
                "needs both to be finite. Start from a point where the game is defined."
            )
        for group in self.param_groups:
            group.update(started=False, phase=0, age=0, first_residual=residual)
        return step_search.begin(_search(self.param_groups[0]), residual, size)

    def _judge(self) -> Search:
        rows = [(param, _products(piece)) for param, piece in self._pieces()]
        products = Products(*shards.total(rows, len(Products._fields), self._zero))
        first = self.param_groups[0]
        search = step_search.judge(_search(first), products)
        if not (search.accepted and restarts.is_due(first, search.residual)):
            return search
        for group in self.param_groups:
            group.update(age=0, restarts=group["restarts"] + 1, first_residual=search.residual)
        return search._replace(clock=0.0)

    def _pieces(self) -> Iterator[tuple[Tensor, dict[str, Tensor]]]:
        """The local entries of each parameter that has a gradient, of G and of its buffers."""
        for group in self.param_groups:
            for param in (param for param in group["params"] if param.grad is not None):
                self.state[param] = fit(param, self.buffers(group), self.state[param])
                vectors = {name: local(buffer) for name, buffer in self.state[param].items()}
                vectors.update(weights=local(param), grad=shards.field(param, group))
                if REMAINDER in vectors:
                    vectors["weights"] = vectors["weights"] + vectors[REMAINDER]
                if not param.is_cpu or vectors["lead"].numel() <= _PIECE:
                    yield param, vectors
                    continue
                for parts in zip(
                    *(v.flatten().split(_PIECE) for v in vectors.values()), strict=True
                ):
                    yield param, dict(zip(vectors, parts, strict=True))

    def buffers(self, group: Group) -> tuple[str, ...]:
        if not _is_untuned(group):
            return super().buffers(group)
        gradient = ("gradient",) if group["constraint"] else ()
        return (*super().buffers(group), "iterate", "residual", "half_gradient", *gradient)

    def coefficients(self, group: Group, *, ahead: bool = False) -> Coefficients:
        """The step size, β, γ and c of the group's current iteration, or of the one ``ahead``."""
        if not _is_untuned(group):
            return super().coefficients(group, ahead=ahead)
        return Coefficients(_search(group).step, _search(group).beta, 0.0, 0.0, 0.0)

    def to_iterate(self, v: Vectors, group: Group) -> None:
        if _is_untuned(group):
            v.weights.copy_(v.iterate)
        else:
            super().to_iterate(v, group)

    def _counters(self) -> Group:
        return {**super()._counters(), "search": tuple(Search())}

    def _complete(self, group: Group) -> None:
        if group["lr"] is not None or group["lipschitz"] is not None:
            super()._complete(group)
        elif group["restart"] == "adaptive":
            group["lr"] = 1.0  # tools expect a number here
        else:
            raise ValueError(
                "FEG got neither lr nor lipschitz. Give one of them, or set restart='adaptive' "
                "and it finds its own step."
            )
        if self.param_groups and _is_untuned(group) != self._untuned:
            raise ValueError(
                "FEG got lr or lipschitz for some groups and not for others. It finds one step for "
                "the whole game: give them for every group, or for none."
            )

    def check(self, group: Group) -> None:
        super().check(group)
        if _is_untuned(group) and (group["anchor"] != "fixed" or group["rho"]):
            raise ValueError(
                f"FEG got anchor={group['anchor']!r} and rho={group['rho']} with neither lr nor "
                "lipschitz. It then keeps a fixed anchor and measures rho itself. Leave both out, "
                "or give lipschitz."
            )


def _is_untuned(group: Group) -> bool:
    return group["lipschitz"] is None


def _search(group: Group) -> Search:
    return Search(*group["search"])


def _gradient(v: Vectors, group: Group) -> Vector:
    """G at the iterate, which is the residual unless a constraint pushes back."""
    return v.gradient if group["constraint"] else v.residual


def _products(v: dict[str, Tensor]) -> list[Tensor]:
    """One piece's share of the `Products`."""
    residual = v["grad"] + v["normal"] if "normal" in v else v["grad"]
    change = residual - v["residual"]
    return [
        _square(residual),
        dot(residual, v["anchor"] - v["weights"]),
        _square(v["lead"]),
        _square(v["grad"] - v["half_gradient"]),
        dot(change, v["weights"] - v["iterate"]),
        _square(change),
    ]


def _square(tensor: Tensor) -> Tensor:
    return dot(tensor, tensor)
