"""The optimizer that users call: each ``step()`` consumes one gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._base import options
from ..engine.kernels import run_traceable
from . import progress, stepping
from .method import Phase as Phase
from .storage import Storage

_COMMON_DEFAULTS = {
    "anchor": "fixed",
    "c0": None,
    "condition_number": 1.0,
    "restart": None,
    "maximize": False,
}


class AnchoredOptimizer(Storage):
    """The base of the anchored methods: it owns phases, state, option checks and checkpoints.

    Each `step` reads ``.grad``, advances one phase, and leaves the weights where the method needs
    its next gradient. It never writes to ``.grad``. So between steps the weights may be a
    look-ahead point. Every option can be set for each group, and a setting outside the proven
    range gives one `TheoryWarning`.

    A method passes its options to this constructor and defines `phases`. Its buffer ``lead`` is
    how far the weights are ahead of the pulled point w = z + β(z̄ − z). Holding that offset, and
    no copy of the iterate, is what lets a user's edits to the weights count.

    Examples:
        >>> class Halpern(AnchoredOptimizer):
        ...     def phases(self):
        ...         return (self.descend,)
        ...
        ...     def descend(self, v, group):
        ...         c = self.coefficients(group)
        ...         v.weights.add_(v.grad, -c.step_size).lerp_(v.anchor, c.beta)
        >>> z = torch.ones(1)
        >>> z.grad = torch.ones(1)
        >>> Halpern([z], lr=0.5).step()
        >>> z
        tensor([0.7500])
    """

    def __init__(self, params: ParamsT, lr: float | Tensor | None, **keywords: Any) -> None:
        unset = [name for name in self._optional if options.is_unset(keywords.get(name))]
        given = {name: value for name, value in keywords.items() if name not in unset}
        super().__init__(params, {"lr": lr, **_COMMON_DEFAULTS, **given})

    def extrapolation(self, closure: Callable[[], Any] | None = None) -> Any:
        """`step`, after a check that a look-ahead is next, for loops written for extragradient.

        Loops for Cooper's optimizers run unchanged on `EAG`, `FEG` and `AnchoredExtraAdam`.
        """
        look_ahead = getattr(self, "look_ahead", None)
        if self.phases()[self.phase] != look_ahead:
            reason = f"it is in phase {self.phase}" if look_ahead else "it has no such phase"
            raise RuntimeError(
                f"extrapolation() takes the look-ahead of {self.param_groups[0]['method']}, but "
                f"{reason}. Call step() here."
            )
        return self.step(closure) if closure else self.step()

    def restart(self) -> None:
        """Start over from the iterate: the weights and the anchor go there, and k returns to zero.

        Adam's moments and `iteration` carry on. To start from other weights, load them afterwards.
        """
        self._check_call("restart()")
        self._catch_up()
        for group in self.param_groups:
            self._go_to_iterate(group)
        for group in self.param_groups:
            progress.start_over(group)
            group["phase"] = 0
        self._writes.forget()
        self._before_and_shown.clear()
        self._publish()

    def _consume_gradient(self) -> None:
        left = stepping.advance(self, torch.compiler.is_compiling())
        for work in left:
            run_traceable(*work)
        if left:
            stepping.finish(self)
