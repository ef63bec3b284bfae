"""Tells an anchored optimizer that other weights were loaded, which ``eval()`` must not move."""

import torch
from torch import Tensor

from ..._base import sampling
from ..._base.writes import Writes, versions
from ..._base.zero import Zero


class Sentinel(Writes):
    """Detects a load into the model from one parameter, so that a step pays next to nothing."""

    def __init__(self) -> None:
        super().__init__()
        self._param: list[Tensor] = []
        self._entries: Tensor | None = None

    def begin_step(self, params: list[Tensor]) -> None:
        """Keep the sentinel while it trains, and otherwise pick the first parameter that does."""
        trains = (param for param in params if param.grad is not None)
        if not (self._param and any(param is self._param[0] for param in trains)):
            self._param = [p for p in params if p.grad is not None and sampling.length(p)][:1]
            self.forget()
        self.before_step(None, self._param)

    def end_step(self, is_edited: bool = False) -> None:
        """Remember a few of the entries that a step has left, or a step and the loop's edits."""
        if self._param:
            (usual,) = self._usual.setdefault(None, [0])
            self._after_step[None] = [versions(self._param)[0] - usual * is_edited]
            self._entries = self._sample()

    @torch.no_grad()
    def was_loaded(self, zero: Zero) -> bool:
        """Tell whether other weights came in since the last step, and are still there."""
        rows = []
        if self._param and self._entries is not None:
            now, (is_unusual,) = self._sample(), self.unusual(None, self._param)
            changed = now != self._entries.to(now) if now.shape == self._entries.shape else now
            rows = [(self._param[0], [changed.count_nonzero() * is_unusual])]
        return zero.total(rows, 1)[0] > 0

    def _sample(self) -> Tensor:
        return torch.cat(sampling.pieces(self._param[0]))
