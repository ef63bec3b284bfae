"""The optimizer that users call: each ``step()`` consumes one gradient."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .._engine.buffers import refit
from .._engine.kernels import run_traceable
from . import groups, options, progress, stepping, zero
from .method import Phase as Phase
from .options import Group
from .storage import checkpoint
from .views import Views

_COMMON_DEFAULTS = {
    "anchor": "fixed",
    "c0": None,
    "condition_number": 1.0,
    "restart": None,
    "maximize": False,
}


class AnchoredOptimizer(Views):
    """The base of all methods: it owns phases, state, option checks and checkpoints.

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

    def __new__(cls, *args: Any, **keywords: Any) -> Any:
        options.check_keywords(cls, keywords)
        return super().__new__(cls)

    def __init__(self, params: ParamsT, lr: float | Tensor | None, **keywords: Any) -> None:
        self._create_attributes()
        self._zero = zero.under_construction()
        unset = [name for name in self._optional if options.is_unset(keywords.get(name))]
        given = {name: value for name, value in keywords.items() if name not in unset}
        super().__init__(params, {"lr": lr, **_COMMON_DEFAULTS, **given})

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Consume the gradient in ``.grad``, and leave the weights where the next one is needed.

        ``closure`` is called once, first, and its result is returned. A parameter without a
        gradient takes no step, and with no gradient at all nothing happens.
        """
        loss = None
        if closure is not None:
            self.train()
            with torch.enable_grad():
                loss = closure()
        with torch.no_grad():
            left = stepping.advance(self, torch.compiler.is_compiling())
            for work in left:
                run_traceable(*work)
            if left:
                stepping.finish(self)
        return loss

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

        Adam's moments and `iteration` carry on, and ``adapt`` learns afresh. To start from other
        weights, load them afterwards.
        """
        self._refuse_in_block("restart()")
        self._catch_up()
        for group in self.param_groups:
            self._go_to_iterate(group)
        for group in self.param_groups:
            progress.start_over(group)
            group.update(self._step_control.memory(group), phase=0)
        self._loads.forget()
        self._before_and_shown.clear()
        self._publish()

    @torch.compiler.disable
    def add_param_group(self, param_group: Group) -> None:
        """Add a group, at any phase. It joins with an anchor and a k of its own."""
        self._refuse_in_block("add_param_group()")
        is_dict = isinstance(param_group, dict)
        super().add_param_group(groups.working_copy(param_group) if is_dict else param_group)
        group = self.param_groups.pop()  # it goes back in once nothing can fail
        groups.complete(self, group, self._warned)
        self._fit_state(group)
        self.param_groups.append(groups.adopt(self, param_group, group))

    def state_dict(self) -> dict[str, Any]:
        """The whole state, at any phase, in a form that loads with ``weights_only=True``."""
        self._refuse_in_block("state_dict()")
        self._catch_up(formats=False)  # the weights of a format 1 run may not be loaded yet
        for group in self.param_groups:  # parameters may have been cast, moved or swapped
            self._fit_state(group)
        return checkpoint.pack(self, super().state_dict())

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from a copy of a checkpoint, or refuse it and stay unchanged.

        As in torch, the saved options replace the live ones. ``adapt``, ``growth`` and
        ``constraint`` stay as you gave them if the checkpoint does not have them.
        """
        self._refuse_in_block("load_state_dict()")

        def finish() -> None:
            self._loads.forget()
            self._before_and_shown.clear()
            if self._zero:
                self._zero.write_groups()

        checkpoint.load(self, state_dict, checkpoint.unpack, finish)

    def __getstate__(self) -> dict[str, Any]:
        self._refuse_in_block("Copying or pickling the optimizer")
        self._catch_up(formats=False)
        return {**super().__getstate__(), "_before_and_shown": self._before_and_shown}

    def __setstate__(self, state: dict[str, Any]) -> None:
        known = "differentiable" in state.get("defaults", getattr(self, "defaults", ()))
        if not hasattr(self, "_open_blocks"):
            self._create_attributes()
        super().__setstate__(state)
        if not known:  # torch adds it to every optimizer that it loads
            self.defaults.pop("differentiable")

    def _create_attributes(self) -> None:
        super()._create_attributes()
        self._zero, self._step_control = None, self._step_control_type()
        self._warned: set[str] = set()

    def _fit_state(self, group: Group) -> None:
        for param in group["params"]:
            if not torch.nn.parameter.is_lazy(param):
                refit(param, self._state_buffers(group), self.state[param])
