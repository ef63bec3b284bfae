"""The discriminator's loss, which shows a win that is too slow for the gradients to show."""

import math
import statistics
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .signs import CYCLE, levels, window

_GUESSING = math.log(2)  # at most. A larger first loss may only be that of large first outputs.


class LossTrend(NamedTuple):
    """The discriminator's recent loss, as a share of two others."""

    of_guessing: float  # which is the first loss, in a run that starts from scratch
    of_peak: float  # the highest of its `levels`


class Losses:
    """Reads the device once in each `CYCLE` of losses."""

    def __init__(self) -> None:
        self._unread: list[Any] = []
        self._first, self._has_floor = 0.0, True
        self._medians: list[float] = []

    def add(self, loss: Any) -> None:
        self._unread.append(loss.detach().reshape(()) if isinstance(loss, Tensor) else loss)
        if len(self._unread) < CYCLE:
            return
        values, self._unread = _read(self._unread), []
        self._has_floor &= not any(value < 0 for value in values)
        # A discriminator that starts late often has a loss of zero until then.
        if values := [value for value in values if math.isfinite(value) and (value or self._first)]:
            self._first = self._first or min(values[0], _GUESSING)
            self._medians.append(statistics.median(values))

    def trend(self) -> LossTrend | None:
        """Return None without losses, and for a Wasserstein loss, which has no floor."""
        if not (self._medians and self._has_floor):
            return None
        recent = statistics.median(self._medians[-window(len(self._medians)) :])
        peak = max(levels(self._medians), default=0)
        return LossTrend(recent / self._first, recent / peak if peak else 1.0)


def _read(losses: list[Any]) -> list[float]:
    if all(type(loss) is Tensor and loss.device == losses[0].device for loss in losses):
        losses = torch.stack(losses).tolist()
    return [float(loss) for loss in losses]


def is_loss(value: Any) -> bool:
    """Tell whether this is a single real number."""
    if torch.is_tensor(value):
        return value.numel() == 1 and not value.is_complex()
    return hasattr(value, "__float__") and getattr(value, "size", 1) == 1
