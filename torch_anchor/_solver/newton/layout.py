"""A batch of games as Newton's method holds them: in double precision on the CPU, a row for each.

Each constraint becomes bounds and sums with multipliers, so that only bounds are left. The
multipliers follow a game's own entries.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..games.space import Space
from .pattern import Pattern, every_slot


class Sparsity(NamedTuple):
    """The entries of a Jacobian that probes read. Columns of one colour share a probe."""

    rows: Tensor
    columns: Tensor
    colours: Tensor
    dense_rows: Tensor
    """These are read only where they cross each other's columns."""
    kind: type[Pattern] = Pattern


def full(width: int) -> Sparsity:
    """Return the dense pattern, which takes a probe for each column."""
    every = torch.arange(width, device="cpu")
    return Sparsity(*every_slot(width), every, every[:0])


class Layout:
    """The bounds, sums and slots of the games whose places in z are ``games``.

    Attributes:
        members, owners: Each entry that is part of a sum, and the number of that sum.
        squared: Whether each sum is of z²/2, and not of z.
        border: The slots that join each member to its multiplier, above the diagonal.
        probes: For each colour, its columns, and the entries of ``sparsity`` that they reveal.
        read_slots: The slot of each entry of ``sparsity``.
    """

    def __init__(self, space: Space, games: Tensor, z: Tensor, sparsity: Sparsity) -> None:
        self.games, self.width, self.sparsity = games, games.shape[1], sparsity
        parts = list(zip(space.sets, z.split(space.sizes), strict=True))
        lows = [self.gather(torch.cat([torch.zeros_like(x) + part.low for part, x in parts]))]
        highs = [self.gather(torch.cat([torch.zeros_like(x) + part.high for part, x in parts]))]
        totals, members, owners = [lows[0][:, :0]], [games[0, :0].cpu()], [games[0, :0].cpu()]
        squared: list[bool] = []
        offset = 0
        for part, entries in parts:
            if rows := part.rows(entries):
                (inside,) = torch.where((games[0] >= offset) & (games[0] < offset + len(entries)))
                labels, owner = rows.label[games[0, inside] - offset].unique(return_inverse=True)
                one_each = torch.empty_like(labels).index_put_((owner,), inside)
                members.append(inside.cpu())
                owners.append(owner.cpu() + len(squared))
                totals.append(rows.total[games[:, one_each] - offset].cpu().double())
                lows.append(torch.full_like(totals[-1], rows.limits[0]))
                highs.append(torch.full_like(totals[-1], rows.limits[1]))
                squared += [rows.squared] * len(labels)
            offset += len(entries)
        self.members, self.owners = torch.cat(members), torch.cat(owners)
        self.totals, self.low, self.high = (torch.cat(each, 1) for each in (totals, lows, highs))
        self.squared = torch.tensor(squared, dtype=torch.bool, device="cpu")
        self._lay_out_slots()
        colours, count = sparsity.colours, int(sparsity.colours.max()) + 1
        groups = _grouped(colours, count), _grouped(colours[sparsity.columns], count)
        self.probes = list(zip(*groups, strict=True))

    def gather(self, vector: Tensor) -> Tensor:
        """Return each game's entries of a vector."""
        return vector[self.games].cpu().double()

    def scatter(self, rows: Tensor, like: Tensor) -> Tensor:
        """Return the inverse of `gather`."""
        return torch.empty_like(like).index_put_((self.games,), rows.to(like.dtype).to(like.device))

    def padded(self, rows: Tensor) -> Tensor:
        """Append zeros for the multipliers."""
        return pad(rows, (0, len(self.squared)))

    def times(self, jacobian: Tensor, rows: Tensor) -> Tensor:
        return self.pattern.times(jacobian, self.padded(rows))[:, : self.width]

    def sums(self, of_members: Tensor) -> Tensor:
        return torch.zeros_like(self.totals).index_add_(1, self.owners, of_members)

    def from_members(self, of_members: Tensor) -> Tensor:
        """Place values of the members among zeros for the other entries."""
        zeros = of_members.new_zeros(len(of_members), self.width)
        return zeros.index_copy_(1, self.members, of_members)

    def in_plane(self, rows: Tensor) -> Tensor:
        """Subtract the mean over each simplex."""
        means = self.sums(rows[:, self.members]) * self._simplex_shares
        return rows - self.from_members(means[:, self.owners])

    def jacobian_in_plane(self, jacobian: Tensor) -> Tensor:
        """Project onto each simplex's plane: no move leaves it, and a common cost has no effect."""
        if self._stretches is None:
            return jacobian
        for _ in ("columns", "rows"):
            sums = torch.zeros_like(jacobian).index_add_(1, self._stretches, jacobian)
            means = sums.index_select(1, self._stretches).mul_(self._slot_shares)
            jacobian = (jacobian - means).index_select(1, self.pattern.mirror)
        return jacobian

    def _lay_out_slots(self) -> None:
        width, sparsity, multipliers = self.width, self.sparsity, self.width + self.owners
        self.pattern = pattern = sparsity.kind(
            width + len(self.squared),
            torch.cat([sparsity.rows, self.members]),
            torch.cat([sparsity.columns, multipliers]),
        )
        self.read_slots = pattern.slots(sparsity.rows, sparsity.columns)
        self.border = pattern.slots(self.members, multipliers)
        self.is_inner = (pattern.rows < width) & (pattern.columns < width)
        counts = self.owners.bincount(minlength=len(self.squared))
        self._simplex_shares = self.low[0, width:].isinf() / counts.double()
        self._stretches: Tensor | None = None  # a number for each row's slots in one simplex
        if self._simplex_shares.any():
            shares = self.padded(self.from_members(self._simplex_shares[None, self.owners]))[0]
            self._slot_shares = shares[pattern.columns] * self.is_inner
            label = torch.arange(pattern.size, device="cpu").index_put((self.members,), multipliers)
            keys = pattern.rows * pattern.size + label[pattern.columns]
            self._stretches = keys.masked_fill(~self.is_inner, -1).unique(return_inverse=True)[1]


def _grouped(labels: Tensor, count: int) -> tuple[Tensor, ...]:
    """Return the places that have each label."""
    return labels.argsort(stable=True).split(labels.bincount(minlength=count).tolist())
