"""Joins the covariances and the bases of layers whose blocks have equal widths, and moves them."""

from collections import defaultdict
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from .._base.lists import block_size, concatenated, integers
from . import rule
from .layers import BASES, COVARIANCES, Entry, joined
from .tiles import Matrices


class Stack:
    """The matrices of some layers of one `tiles.kind_of`, for each axis in one tensor."""

    def __init__(self, entries: Sequence[Entry], first_layer: int) -> None:
        self.bases, self.covariances = (
            [joined(entries, name) if name in entries[0] else None for name in names]
            for names in (BASES, COVARIANCES)
        )
        self._rotated = []  # a basis, its covariance, and each block's layer in the batch
        for name, basis, covariance in zip(BASES, self.bases, self.covariances, strict=True):
            if basis is not None and covariance is not None:
                owners = [
                    at for at, e in enumerate(entries, first_layer) for _ in range(len(e[name]))
                ]
                self._rotated.append((basis, covariance, integers(owners, basis.device)))

    def begin(self, is_new: Tensor) -> None:
        """Let the new layers start from the coordinate axes."""
        for basis, _, owners in self._rotated:
            basis.diagonal(0, 1, 2).add_(is_new.index_select(0, owners).unsqueeze(1))

    def forget(self, counts: Tensor) -> None:
        """Let the covariances of those layers decay whose gradient counts."""
        for _, covariance, owners in self._rotated:
            rule.forget(covariance, counts.index_select(0, owners).view(-1, 1, 1))


def refresh(stacks: Sequence[Stack], agree: Callable[[Tensor], None]) -> list[Matrices]:
    """Move the bases, all of one width together. Return each stack's `rule.overlap`."""
    alike, overlaps = defaultdict(list), dict[Tensor | None, Tensor]()
    for stack in stacks:
        for basis, covariance, _ in stack._rotated:
            alike[basis.shape[1]].append((basis, covariance))
    for width, pairs in alike.items():
        bases, covariances = zip(*pairs, strict=True)
        old, most = concatenated(bases), max(1, block_size(bases[0]) // width**2)
        runs = old.split(most), concatenated(covariances).split(most)
        agree(new := concatenated(list(map(_refreshed, *runs))))
        sizes = list(map(len, bases))
        overlaps |= dict(zip(bases, rule.overlap(old, new).split(sizes), strict=True))
        torch._foreach_copy_(bases, new.split(sizes))
    return [[overlaps.get(basis) for basis in stack.bases] for stack in stacks]


def _refreshed(basis: Tensor, covariance: Tensor) -> Tensor:
    """Work in double precision, beyond the reach of TF32. A block that fails keeps its basis."""
    device = "cpu" if basis.is_mps else basis.device  # MPS has no double precision
    new = rule.refreshed(basis.to(device).double(), covariance.to(device).double())
    new = new.to(basis.dtype).to(basis.device)
    return torch.where(new.sum((1, 2), keepdim=True).isfinite(), new, basis).contiguous()
