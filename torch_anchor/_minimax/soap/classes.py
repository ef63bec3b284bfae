"""MinimaxSOAP: its arguments, its groups and its checkpoints."""

import difflib
from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..._base import options
from ..._base.checkpoint import Entries
from ..._base.options import FLAG, NON_NEGATIVE, Group, one_of
from ..._base.player import Player
from ..._engine.buffers import COUNTER, Buffer
from ..._engine.operations import larger
from ..optimizer import MinimaxOptimizer
from . import direction, migration, schedule, update

_RULES: dict[str, options.Rule] = {
    "relative_step": (
        lambda x: FLAG[0](x) or options.is_fraction(x),
        "True, False, or the first step as a share of a layer's size, such as 0.1",
    ),
    "rotate": FLAG,
    "optimism": NON_NEGATIVE,
    "anchor": (one_of(None, *update.ANCHORS), f"None, {', '.join(map(repr, update.ANCHORS))}"),
}


class MinimaxSOAP(MinimaxOptimizer):
    """An optimizer for GANs and other adversarial training that needs no learning rate.

    It runs Adam in the eigenbasis of each layer's gradient covariance, as SOAP does
    ([Vyas et al., 2024](https://arxiv.org/abs/2409.11321)). Each layer's step is relative to its
    size, and the weights are pulled toward a moving anchor. `eval` shows an EMA of the weights.
    There is no convergence theory, and the rule may improve from one release to the next. Its
    arguments and its checkpoints will keep working. It also loads the checkpoints of Adam, RMSprop
    and `MinimaxAdam`.

    Every argument can be set for a single group. A layer skips a gradient that is not finite.

    Args:
        lr: Leave it out to train from scratch: the groups then hold 1.0, which a scheduler may
            scale. Give it to fine-tune a pretrained model: the step is then in Adam's units.
        betas: The decays of the momentum and of the variance.
        eps: It is added to the gradient's root mean square, in quadrature.
        weight_decay: Decoupled, as in AdamW. With the relative step, it takes what AdamW's would
            at the same ``lr``, or at 0.001 if that is less.
        player: ``"generator"`` or ``"discriminator"``. It picks the step and the ``anchor``.
            A group may also have any other name, which counts as none.
        maximize: Ascend the gradient.
        average: True, False or the decay of the EMA, as in `MinimaxOptimizer`.
        relative_step: True keeps the relative step although an ``lr`` is given, which then only
            carries the schedule. A number also sets the first step over a layer's size, which is
            0.14 for a generator, 0.08 for a discriminator, and otherwise 0.12.
        rotate: False leaves out the eigenbasis, and with it the matrix products.
        optimism: The step follows m + optimism · (m − the last m), where m is the momentum.
        anchor: ``"moving"`` follows the weights and damps their circling, for one copy of them.
            ``"origin"`` pulls the weight matrices toward zero, by a share that fades as 1/k and
            rises where a layer has grown, so that a network cannot memorise its data. A
            discriminator has ``"both"``, or ``"moving"`` in Adam's units. A generator has
            ``"none"``, and any other ``"moving"``.

    Examples:
        >>> import torch
        >>> z = torch.zeros(1)
        >>> opt = MinimaxSOAP([z])
        >>> for _ in range(1000):
        ...     z.grad = z - 2
        ...     opt.step()
        >>> _ = opt.eval()
        >>> round(z.item(), 2)
        2.0
    """

    _optional, _inherited = ("player",), (COUNTER,)

    def __init__(
        self,
        params: ParamsT,
        lr: float | Tensor | None = None,
        betas: Sequence[float | Tensor] = (0.5, 0.95),
        eps: float = 1e-8,
        weight_decay: float = 0.0,
        *,
        player: str | None = None,
        maximize: bool = False,
        average: bool | float = 0.999,
        relative_step: bool | float | None = None,
        rotate: bool = True,
        optimism: float = 1.0,
        anchor: str | None = None,
    ) -> None:
        if not one_of(None, *update.ROLES)(player):
            raise ValueError(_unknown_player(player))
        lr = schedule.Placeholder(schedule.PLACEHOLDER_LR) if lr is None else lr
        super().__init__(**options.arguments(locals()))

    def buffers(self, param: Tensor, group: Group) -> Mapping[str, Buffer | None]:
        return direction.declare(param, group) | update.declare(group)

    def check(self, group: Group) -> None:
        options.check_values(type(self).__name__, group, self._option_names(group), _RULES)
        name = str(group.get("player"))
        if name not in update.ROLES and difflib.get_close_matches(
            name.lower(), update.ROLES, 1, 0.8
        ):
            raise ValueError(_unknown_player(name))

    def _descend(self, player: Player) -> None:
        update.descend(player)

    def _state_outline(self, group: Group) -> Any:
        return super()._state_outline(group), update.buffers_of(group)

    def _complete(self, group: Group, checks_keys: bool) -> None:
        lr = group["lr"]
        is_unset = lr is None or isinstance(lr, schedule.Placeholder)
        group["lr"] = schedule.PLACEHOLDER_LR if is_unset else lr
        # A new group often copies another's current lr, which may be a share of the placeholder.
        twins = [g for g in self.param_groups if type(lr) is float and g.get("peak_lr") == 1.0]
        twins = [g for g in twins if g["relative_step"] and g["lr"] == lr]
        if group["relative_step"] is None:
            group["relative_step"] = is_unset or bool(twins)
        super()._complete(group, checks_keys)
        group["at_placeholder"] = is_unset
        if not is_unset:
            group["peak_lr"] = schedule.PLACEHOLDER_LR if twins else abs(group["lr"])

    def _own_entries(self, group: Group) -> Group:
        own = {"method": "MinimaxSOAP", "peak_lr": 0.0, "at_placeholder": False}
        return super()._own_entries(group) | own

    def _unpack_group(self, old: Group, live: Group, entries: Entries) -> tuple[Group, Entries]:
        if not migration.accepts(old):
            return super()._unpack_group(old, live, entries)
        group, entries = migration.convert(old, live | self._own_entries(live), entries)
        if not isinstance(self.defaults["lr"], schedule.Placeholder):
            # The stored lr may have decayed, and the given one is where it began.
            group["peak_lr"] = larger(group["peak_lr"], live["peak_lr"])
        self.check(group)
        return group, entries


def _unknown_player(name: Any) -> str:
    return (
        f"MinimaxSOAP got player={name!r}. Set it to 'generator' or 'discriminator' (a critic is "
        "one), or leave it out."
    )
