"""Translates the arguments of one of torch's optimizers into those of ours."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

from torch import Tensor
from torch.optim import Adam, AdamW, RMSprop

from .._base.options import Group
from .._soap.adam import MinimaxAdam, MinimaxAdamW
from .._soap.optimizer import MinimaxSOAP

REPLACED: dict[str, tuple[type, ...]] = {"adam": (Adam, AdamW), "soap": (Adam, AdamW, RMSprop)}
OUR_OPTIONS = (
    *("average", "constraint", "player", "rotate", "optimism", "anchor"),
    *("relative_step", "step_scale"),
)

_DROPPED = ("momentum", "centered", "foreach", "fused")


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


def minimax_adam(kind: type, params: list[Any], given: Group, ours: Group) -> Successor:
    """It takes every argument that Adam was given."""
    return Successor(MinimaxAdamW if kind is AdamW else MinimaxAdam, _copied(params), given | ours)


def minimax_soap(kind: type, params: list[Any], given: Group, ours: Group) -> Successor:
    """It takes Adam's arguments, and those of RMSprop that Adam has too."""
    params, given = _copied(params), dict(given)
    groups = [item for item in params if isinstance(item, dict)]
    for options in (given, *groups):
        for name in _DROPPED:
            options.pop(name, None)
        options.update({"betas": (0.0, options.pop("alpha"))} if "alpha" in options else {})
    is_decoupled = given.pop("decoupled_weight_decay", kind is AdamW)
    if any(options.get("weight_decay") for options in (given, *groups)):
        given["decoupled_weight_decay"] = is_decoupled
    return Successor(MinimaxSOAP, params, given | ours)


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


def _copied(params: list[Any]) -> list[Any]:
    return [dict(item) if isinstance(item, dict) else item for item in params]
