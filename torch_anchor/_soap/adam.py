"""MinimaxAdam and MinimaxAdamW: the rule without its rotation, with Adam's arguments and state."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from .. import _stored
from .._average.optimizer import MinimaxOptimizer
from .._base import checkpoint, options
from .._base.buffers import COUNTER
from .._base.checkpoint import Entries
from .._base.options import Group
from ..constraints import Box, NonNegative
from . import schedule
from .optimizer import SCHEDULERS_KEYS, MinimaxSOAP, check_player
from .parts import Names

_LEFT_BEHIND = ("probe", "checksum", "average", "anchor", "lead")


class MinimaxAdam(MinimaxSOAP, torch.optim.Adam):
    """`MinimaxSOAP` without the rotation, for the cheapest step and checkpoints that Adam loads.

    It takes the arguments of ``torch.optim.Adam``. ``foreach`` and ``fused`` have no effect, and
    ``differentiable`` is refused. ``capturable=True`` lets a CUDA graph take the step.

    Args:
        average, constraint, player, step_scale, relative_step, optimism, anchor: As in
            `MinimaxSOAP`.

    Examples:
        >>> z = torch.ones(1)
        >>> opt = MinimaxAdam([z], lr=0.01, betas=(0.5, 0.99))
        >>> for _ in range(600):
        ...     z.grad = z - 3
        ...     opt.step()
        >>> _ = opt.eval()
        >>> round(z.item(), 1)
        3.0
    """

    _optional = dict.fromkeys(("player", "step_scale"))
    _names = Names("exp_avg_sq", "max_exp_avg_sq", "exp_avg")
    _probe_key = "probe"  # A distributed checkpoint of format 4 has a "sample" of another shape.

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
        average: bool | float = True,
        constraint: Box | NonNegative | None = None,
        player: str | None = None,
        step_scale: float | None = None,
        relative_step: bool | float | None = None,
        optimism: float | None = None,
        anchor: str | None = None,
    ) -> None:
        check_player(type(self).__name__, player)
        MinimaxOptimizer.__init__(self, **options.arguments(locals()))

    def _state_outline(self, group: Group) -> Any:
        average, _, has_offset = super()._state_outline(group)
        return average, True, has_offset  # Adam needs a momentum to continue from.

    def _own_entries(self, group: Group) -> Group:
        return super()._own_entries(group) | {"method": "MinimaxAdam"}

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        for group in saved["param_groups"]:
            held = {key: saved["state"][key] for key in group["params"] if key in saved["state"]}
            saved["state"] |= _with_adams_bias(held, group, 1)
        return saved

    def _unpack_group(self, old: Group, live: Group, entries: Entries) -> tuple[Group, Entries]:
        group, entries = super()._unpack_group(old, live, entries)
        return group, _with_adams_bias(entries, group, -1)

    def _from_other(self, old: Group, new: Group, entries: Entries) -> tuple[Group, Entries]:
        """Take over an Adam's options and moments."""
        if "amsgrad" not in old:
            raise self._refusal(old, ", and those of Adam, AdamW and AnchoredAdam")
        theirs = checkpoint.adams_options(old, new)
        if "method" in old:  # another class of ours, whose counters and anchor stay behind
            kept = {*self.defaults, *SCHEDULERS_KEYS} - {"constraint", "anchor"}
            theirs = {name: value for name, value in theirs.items() if name in kept}
        steps = checkpoint.most_steps(entries)
        group: Group = new | theirs | {"iteration": steps, "averaged": (steps, 0, 0)}
        group["peak_lr"] = schedule.taken_over(group, new)
        needed = checkpoint.adams_buffers(group)
        state = {}
        for key, entry in ((key, entry) for key, entry in entries.items() if entry):
            checkpoint.require(needed, entry, f"the state of parameter {key!r}")
            state[key] = {name: v for name, v in entry.items() if name not in _LEFT_BEHIND}
            state[key] |= _stored.beside_adams_moments(entry)
        return group, state


class MinimaxAdamW(MinimaxAdam, torch.optim.AdamW):
    """`MinimaxAdam` with the arguments, defaults and decoupled decay of ``torch.optim.AdamW``.

    Examples:
        >>> z = torch.ones(1)
        >>> z.grad = torch.full((1,), 1e-20)  # far below eps, so that only the decay shows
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
        average: bool | float = True,
        constraint: Box | NonNegative | None = None,
        player: str | None = None,
        step_scale: float | None = None,
        relative_step: bool | float | None = None,
        optimism: float | None = None,
        anchor: str | None = None,
    ) -> None:
        super().__init__(**options.arguments(locals()), decoupled_weight_decay=True)


def _with_adams_bias(entries: Entries, group: Group, sign: int) -> Entries:
    """Shrink a young variance as Adam's is shrunk by its start at zero, or with −1 undo that.

    The factor is rounded to a power of two, so that a save and a load lose no bit.
    """
    changed = {}
    for key, entry in entries.items():
        seen = 1 - float(group["betas"][1]) ** float(entry.get(COUNTER, 0)) or 1.0
        factor = 2.0 ** (sign * round(math.log2(seen)))
        names = entry.keys() & {"exp_avg_sq", "max_exp_avg_sq"} if factor != 1 else ()
        changed[key] = entry | {name: factor * entry[name] for name in names}
    return changed
