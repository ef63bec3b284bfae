"""Reports the layers that skip every step, because their gradient is not finite."""

import math
import warnings
from collections.abc import Iterable
from itertools import count
from typing import Any

import torch
from torch import Tensor

from .._average.player import Player
from .._base.options import Group, caller_level

PATIENCE = 100  # steps between two looks


def look(player: Player, group: Group, params: list[Tensor], age: Tensor, power: Tensor) -> None:
    """Find the layers that have not aged between two looks, and had a NaN at the second.

    Each look reads what the last one has sent to the host, and so does not wait for the device.
    """
    sent, ages = (player.memo.setdefault(name, {}) for name in ("sent", "ages"))
    key, stuck = tuple(map(id, params)), []
    for param, (then, square) in zip(
        params, sent[key].tolist() if key in sent else (), strict=False
    ):
        stuck += [param] if then == ages.get(id(param), 0) and not math.isfinite(square) else []
        ages[id(param)] = then
    sent[key] = torch.stack([age, power], 1).to("cpu", non_blocking=True)
    if stuck:
        names = group.get("param_names") or map("parameter {}".format, count())
        name = dict(zip(group["params"], names, strict=False))[stuck[0]]
        player.memo.setdefault("reports", []).append(
            f"{group['method']} has skipped {PATIENCE} steps in a row of {len(stuck)} tensor(s), "
            f"such as {name} of the shape {tuple(stuck[0].shape)}, because their gradient is not "
            "finite. They do not learn. Find the cause with torch.autograd.detect_anomaly()."
        )


def report(memos: Iterable[dict[Any, Any]]) -> None:
    """Warn of what `look` has found. That waits for the step's end, since a warning may raise."""
    for message in [each for memo in memos for each in memo.pop("reports", ())]:
        warnings.warn(message, RuntimeWarning, stacklevel=caller_level())
