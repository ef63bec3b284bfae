"""Refuses a CUDA graph around a step whose decisions a replay would repeat for ever."""

from typing import Any

import torch


def check(optimizer: Any) -> None:
    """Torch's own test, which reads each group's ``capturable``."""
    renamed = getattr(optimizer, "_accelerator_graph_capture_health_check", None)
    (renamed or optimizer._cuda_graph_capture_health_check)()


def refuse(optimizer: torch.optim.Optimizer) -> None:
    """For a class that has no such option."""
    first = next((param for group in optimizer.param_groups for param in group["params"]), None)
    if first is None or first.is_cpu:
        return
    try:
        check(object.__new__(_Uncapturable))
    except RuntimeError as error:
        if "graph capture" not in str(error):
            raise
        raise RuntimeError(
            f"{type(optimizer).__name__}.step() was called during a graph capture. A replay would "
            "repeat one step's phase and coefficients. Step outside the graph, or use "
            "MinimaxAdam(capturable=True)."
        ) from None


class _Uncapturable(torch.optim.Optimizer):
    """All that torch's test needs to see."""

    param_groups = [{"capturable": False}]
