"""Translates the arguments of one of torch's optimizers into those of ours."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.optim import Adam, AdamW, RMSprop

from .._base.options import Group
from .._soap.adam import MinimaxAdam, MinimaxAdamW
from .._soap.optimizer import MinimaxSOAP, role_of
from .._soap.stacks import depth_of

REPLACED: dict[str, tuple[type, ...]] = {"adam": (Adam, AdamW), "soap": (Adam, AdamW, RMSprop)}
OUR_OPTIONS = ("average", "constraint", "player", "relative_step", "rotate", "optimism", "anchor")

_UNSUPPORTED = ("capturable", "differentiable")
_DROPPED = ["betas", "eps", "amsgrad", "alpha", "momentum", "centered", "foreach", "fused"]
_DROPPED += ["decoupled_weight_decay", *_UNSUPPORTED]


class Successor(NamedTuple):
    """One of our classes with its arguments."""

    kind: Any
    params: list[Any]
    """Tensors, or copies of the script's groups."""
    options: dict[str, Any]

    def rehearse(self) -> None:
        """Build it on copies of the groups, so that a refusal leaves no trace in them."""
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the real one gives them
            self.kind(_copied(self.params), **self.options)

    def take_over(self, optimizer: Any, params: list[Any]) -> None:
        """Turn a new object into it. As in torch, the script's own dicts become its groups."""
        for given, group in zip(params, self.params, strict=True):
            if isinstance(given, dict):
                given.clear()
                given.update(group)
        optimizer.__class__ = self.kind
        optimizer.__init__(params, **self.options)
        optimizer._takes_any_key = True  # it is too late to leave it alone


def minimax_adam(kind: type, params: list[Any], given: dict[str, Any], average: bool) -> Successor:
    """It takes every argument that Adam was given."""
    ours = MinimaxAdamW if kind is AdamW else MinimaxAdam
    return Successor(ours, _copied(params), given | {"average": average})


def minimax_soap(
    params: list[Any], given: dict[str, Any], average: bool, player: str | None, adam_units: bool
) -> Successor:
    """It takes the lr, the weight decay and the direction, and keeps its own other defaults."""
    options = {name: given[name] for name in ("lr", "weight_decay", "maximize")}
    options |= {"player": player, "relative_step": not adam_units}
    options |= {} if average else {"average": False}
    params = _copied(params)
    groups = [item for item in params if isinstance(item, dict)]
    for name in (name for name in _UNSUPPORTED for each in (given, *groups) if each.get(name)):
        raise ValueError(f"MinimaxSOAP has no {name}=True")
    for group in groups:
        for name in _DROPPED:
            group.pop(name, None)
    if len(groups) > 1 and not adam_units:
        first_step = role_of(options | {"anchor": None}, depth_of(tensors_in(groups))).first_step
        _keep_slow_groups_slow(groups, given["lr"], first_step)
    return Successor(MinimaxSOAP, params, options)


def reusable(params: Any) -> list[Any]:
    """Turn each iterator into a list, so that a second constructor can read it."""
    params = list(params)
    for group in (group for group in params if isinstance(group, dict)):
        tensors = group.get("params")
        if isinstance(tensors, Iterable) and not isinstance(tensors, Tensor | set):
            group["params"] = list(tensors)
    return params


def tensors_in(params: Iterable[Any]) -> list[Tensor]:
    """Return the tensors in a list of tensors, of named ones or of groups."""
    found: list[Tensor] = []
    for item in params:
        item = [item.get("params")] if isinstance(item, dict) else item
        found += [item] if isinstance(item, Tensor) else []
        found += tensors_in(item) if isinstance(item, list | tuple) else []
    return found


def _keep_slow_groups_slow(groups: list[Group], default_lr: Any, first_step: float) -> None:
    """The group with the most weights gets the full step, and a slower one its share of that."""

    def size(group: Group) -> int:
        return sum(param.numel() for param in tensors_in([group]) if not is_lazy(param))

    main = float(max(groups, key=size).get("lr", default_lr))
    for group in groups:
        if 0 < (lr := float(group.get("lr", default_lr))) < main:
            group["relative_step"] = first_step * lr / main


def _copied(params: list[Any]) -> list[Any]:
    return [dict(item) if isinstance(item, dict) else item for item in params]
