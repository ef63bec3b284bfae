"""All that knows the private side of torch's ZeroRedundancyOptimizer."""

import inspect
import sys
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor

from .options import Group


class Zero:
    """The ZeroRedundancyOptimizer around an optimizer that holds one rank's parameters."""

    def __init__(self, outer: Any) -> None:
        self.outer = outer

    @property
    def param_groups(self) -> list[Group]:
        """The groups with the parameters of all ranks."""
        return self.outer.param_groups

    @property
    def device(self) -> torch.device:
        """Where a tensor must be for `add_up`."""
        return self.outer.join_device

    def add_up(self, tensor: Tensor) -> Tensor:
        """The sum over the ranks."""
        shared = tensor.to(self.device, copy=True)
        dist.all_reduce(shared, group=self.outer.process_group)
        return shared.to(tensor.device)

    def read_groups(self) -> None:
        """Pass options and counters inward, as ZeRO does before a step."""
        self.outer._sync_param_groups(self.outer.param_groups, self.outer.optim.param_groups)

    def write_groups(self) -> None:
        """Pass them outward, or ZeRO's next step would bring the old ones back."""
        self.outer._sync_param_groups(self.outer.optim.param_groups, self.outer.param_groups)

    @torch.no_grad()
    def broadcast_weights(self) -> None:
        """Send this rank's weights to the others, and receive theirs."""
        self.outer._sync_params()


def under_construction() -> Zero | None:
    """The ZeroRedundancyOptimizer whose constructor is running, if any.

    ZeRO does not tell the optimizer that it builds that it holds only some of the parameters, and
    its ranks would then decide on restarts from different norms. The call stack is the only sign.
    """
    kind = getattr(sys.modules.get("torch.distributed.optim"), "ZeroRedundancyOptimizer", None)
    frame = inspect.currentframe() if kind else None
    while kind and frame:
        if frame.f_code.co_name == "__init__" and isinstance(frame.f_locals.get("self"), kind):
            return Zero(frame.f_locals["self"])
        frame = frame.f_back
    return None
