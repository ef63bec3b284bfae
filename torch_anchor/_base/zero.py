"""Finds an optimizer inside its wrappers. One of them, ZeRO, spreads it over the ranks."""

import sys
from collections.abc import Iterable, Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from . import shards
from .options import Group


class Zero:
    """The ZeRO wrapper of an optimizer that holds one rank's parameters, or none: then a no-op."""

    def __init__(self, outer: Any = None) -> None:
        self.outer = outer

    def whole(self, groups: list[Group]) -> list[Group]:
        """Return the optimizer's groups with the parameters of all ranks."""
        return self.outer.param_groups if self.outer else groups

    def spreads(self, params: Iterable[Tensor]) -> bool:
        """Tell whether the state of these parameters is spread over the ranks, by ZeRO or FSDP2."""
        return bool(self.outer) or any(map(shards.is_sharded, params))

    def add_up(self, tensor: Tensor) -> Tensor:
        """Sum a tensor over the ranks."""
        if not self.outer:
            return tensor
        shared = tensor.to(self.outer.join_device, copy=True)
        dist.all_reduce(shared, group=self.outer.process_group)
        return shared.to(tensor.device)

    def total(self, rows: Sequence[tuple[Any, Sequence[Tensor]]], width: int) -> list[float]:
        """Sum ``width`` scalars per parameter over the parameters, their shards and the ranks."""
        sums = torch.tensor(shards.total(rows, width), dtype=torch.float64, device="cpu")
        return self.add_up(sums).tolist()

    def norm_squared(self, parts: Iterable[tuple[Tensor, Tensor]]) -> float:
        """Return the squared norm of a vector that is given as (parameter, local entries)."""
        return self.total([(param, [shards.dot(part, part)]) for param, part in parts], 1)[0]

    def read_groups(self) -> None:
        """Pass options and counters inward, as ZeRO does before a step."""
        if self.outer:
            self.outer._sync_param_groups(self.outer.param_groups, self.outer.optim.param_groups)

    def write_groups(self) -> None:
        """Pass them outward, or ZeRO's next step would bring the old ones back."""
        if self.outer:
            self.outer._sync_param_groups(self.outer.optim.param_groups, self.outer.param_groups)

    def broadcast_weights(self) -> None:
        """Send this rank's weights to the others, and receive theirs."""
        if self.outer:
            with torch.no_grad():
                self.outer._sync_params()


def is_zero(optimizer: Any) -> bool:
    """Tell whether this is a ZeroRedundancyOptimizer, without importing its slow module."""
    return isinstance(optimizer, _zero_class())


def unwrap(optimizer: Any) -> tuple[Any, Zero]:
    """Return the optimizer inside Lightning's, Accelerate's and ZeRO's wrappers, and its `Zero`."""
    while isinstance(getattr(optimizer, "optimizer", None), torch.optim.Optimizer):
        optimizer = optimizer.optimizer
    return (optimizer.optim, Zero(optimizer)) if is_zero(optimizer) else (optimizer, Zero())


def innermost(optimizer: Any) -> Any:
    """Return the optimizer inside all wrappers, which forward neither methods nor defaults."""
    return unwrap(optimizer)[0]


def await_wrapper() -> None:
    """Have each ZeroRedundancyOptimizer introduce itself to the optimizer of ours that it builds.

    By itself ZeRO never says that the optimizer holds only some of the parameters, and the ranks
    would then decide from different norms. So its attribute ``optim`` becomes a property.
    """
    if (kind := _zero_class()) and "optim" not in vars(kind):
        kind.optim = property(_held, _hold)


def _zero_class() -> Any:
    return getattr(sys.modules.get("torch.distributed.optim"), "ZeroRedundancyOptimizer", ())


def _held(outer: Any) -> Any:
    if "optim" not in vars(outer):
        raise AttributeError("optim")
    return vars(outer)["optim"]


def _hold(outer: Any, inner: Any) -> None:
    vars(outer)["optim"] = inner
    if hasattr(inner, "_wrapped_by"):
        inner._wrapped_by(outer)
