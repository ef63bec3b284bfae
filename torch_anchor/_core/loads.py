"""Notices that other weights were loaded into a model whose optimizer looks ahead."""

import torch
from torch import Tensor

from .._engine import sampling, shards
from .options import Group
from .writes import Writes
from .zero import Zero


class Loads(Writes):
    """A load writes to every tensor, so one stands for all, and a step pays next to nothing."""

    def __init__(self) -> None:
        super().__init__()
        self.witness: list[Tensor] = []
        self._entries: Tensor | None = None
        self._usual = 0

    def begin_step(self, groups: list[Group]) -> None:
        """Pick a witness that trains, and note how often the loop has written to it."""
        if not self.witness or self.witness[0].grad is None:
            params = (param for group in groups for param in group["params"])
            trains = (p for p in params if p.grad is not None and sampling.length(p))
            self.witness = [param for param in [next(trains, None)] if param is not None]
        self._usual = self.before_step(self.witness) if self.witness else 0

    def end_step(self, is_edited: bool = False) -> None:
        """Remember a few of the entries that a step has left, or a step and the loop's edits."""
        if self.witness:
            self.after_step(self.witness, self._usual, self._usual * is_edited)
            self._entries = self._sample()

    @torch.no_grad()
    def has_happened(self, zero: Zero | None) -> bool:
        """Since the last step. Weights that were swapped out and back in do not count."""
        rows = []
        if self.witness and self._entries is not None and self.are_unusual(self.witness):
            now = self._sample()
            changed = now != self._entries.to(now) if now.shape == self._entries.shape else now
            rows = [(self.witness[0], [changed.count_nonzero()])]
        return shards.total(rows, 1, zero)[0] > 0

    def _sample(self) -> Tensor:
        return torch.cat(sampling.views(self.witness, self.witness))
