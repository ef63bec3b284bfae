"""Refuses a CUDA graph around a step whose decisions a replay would repeat for ever."""

from typing import Any

import torch


class _Uncapturable(torch.optim.Optimizer):
    """All that torch's test for a running capture needs to see."""

    param_groups = [{"capturable": False}]


def is_running() -> bool:
    """Tell whether a graph is being captured."""
    probe: Any = object.__new__(_Uncapturable)
    renamed = getattr(probe, "_accelerator_graph_capture_health_check", None)
    try:
        (renamed or probe._cuda_graph_capture_health_check)()
    except RuntimeError as error:
        if "graph capture" not in str(error):
            raise
        return True
    return False


def check(optimizer: torch.optim.Optimizer) -> None:
    """Raise during a graph capture, unless every group is ``capturable``."""
    groups = [group for group in optimizer.param_groups if not group.get("capturable")]
    if not all(group["params"][0].is_cpu for group in groups if group["params"]) and is_running():
        raise RuntimeError(
            f"{type(optimizer).__name__}.step() was called during a graph capture. A replay would "
            "repeat one step's phase and coefficients. Step outside the graph, or use "
            "MinimaxSOAP(capturable=True)."
        )
