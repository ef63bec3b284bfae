"""The linear model of a batch of small games, and its exact solution under their constraints.

Each constraint becomes bounds and rows with multipliers, so that only bounds are left. All of it is
in double precision on the CPU, with one row for each game.
"""

import math

import torch
from torch import Tensor

from ..games.space import Space
from ..linear import equilibrate, repels, row_factors
from .interior import solve_between


class Layout:
    """The bounds and rows of the games whose places in z are ``games``."""

    def __init__(self, space: Space, games: Tensor, z: Tensor) -> None:
        self.games = games
        parts = list(zip(space.sets, z.split(space.sizes), strict=True))
        lows = [self.gather(torch.cat([torch.zeros_like(x) + part.low for part, x in parts]))]
        highs = [self.gather(torch.cat([torch.zeros_like(x) + part.high for part, x in parts]))]
        members, totals = [lows[0].new_zeros(0, games.shape[1])], [lows[0][:, :0]]
        squared: list[bool] = []
        offset = 0
        for part, entries in parts:
            if rows := part.rows(entries):
                inside = (games[0] >= offset) & (games[0] < offset + len(entries))
                labels = rows.label[games[0, inside] - offset].unique(return_inverse=True)[1].cpu()
                member = lows[0].new_zeros(int(labels.max()) + 1, games.shape[1])
                member[labels, inside.nonzero()[:, 0].cpu()] = 1
                total = rows.total[games[:, member.argmax(1).to(games.device)] - offset]
                members.append(member)
                totals.append(total.cpu().double())
                lows.append(torch.full_like(totals[-1], rows.limits[0]))
                highs.append(torch.full_like(totals[-1], rows.limits[1]))
                squared += [rows.squared] * len(member)
            offset += len(entries)
        self.members, self.totals = torch.cat(members), torch.cat(totals, 1)
        self.low, self.high = torch.cat(lows, 1), torch.cat(highs, 1)
        self.squared = torch.tensor(squared, dtype=torch.bool, device="cpu")

    def gather(self, vector: Tensor) -> Tensor:
        """Each game's entries of a vector."""
        return vector[self.games].cpu().double()

    def scatter(self, rows: Tensor, like: Tensor) -> Tensor:
        """The inverse of `gather`."""
        return torch.empty_like(like).index_put_((self.games,), rows.to(like.dtype).to(like.device))


class Model:
    """G near a point, as its value there and a measured Jacobian.

    Attributes:
        scale: For each entry, the unit in which the Jacobian's rows are of size one.
        steps: For each entry, a step size that suits those units.
        leans: Whether the rows needed factors, as when each player's loss has a unit of its own.
    """

    def __init__(self, layout: Layout, jacobian: Tensor, z: Tensor, g: Tensor) -> None:
        self._layout, self._width = layout, z.shape[1]
        self._lines = layout.members * layout.low[0, self._width :, None].isinf()  # the simplices
        self._lines = self._lines[self._lines.any(1)]
        # No move leaves a simplex's plane, and its multiplier absorbs a common cost.
        self.jacobian = self._in_plane(self._in_plane(jacobian).mT).mT
        radii = (2 * layout.totals * layout.squared).sqrt()
        slopes = layout.members * torch.where(layout.squared, radii, 1)[..., None]
        sizes = self._bordered(self.jacobian.abs(), slopes, slopes)
        limits = layout.high[:, self._width :].nan_to_num(posinf=0)
        border = (sizes @ torch.cat([z.abs(), limits], 1)[..., None])[..., 0]
        border += torch.cat([g.abs(), layout.totals], 1)
        self._lean = row_factors(sizes)
        sizes, border = sizes.mul_(self._lean[..., None]), border * self._lean
        self._units = equilibrate(sizes, border)
        self._size = (self._units * border).amax(-1, keepdim=True).clamp(min=1e-150)
        self.scale = self._units[:, : self._width]
        self.steps = self.scale**2 * self._lean[:, : self._width]
        self.leans = bool((self._lean != 1).any())

    def repels(self, error: float) -> Tensor:
        """Whether each game's model would lead to a point that the players move away from."""
        movable = (self._layout.low < self._layout.high)[:, : self._width] * self.scale
        rows = movable * self._lean[:, : self._width]
        return repels(self.jacobian * movable[:, None] * rows[..., None], error)

    def foresaw(self, z: Tensor, g: Tensor, move: Tensor, change: Tensor, error: float) -> Tensor:
        """Whether each game's G changed as the model says, up to a relative ``error``."""
        terms = g.abs() + (self.jacobian.abs() @ (z.abs() + move.abs())[..., None])[..., 0]
        miss = self._miss(move, change)[..., 0]
        return (miss * self.scale).norm(dim=1) <= error * (terms * self.scale).norm(dim=1)

    def learn(self, move: Tensor, change: Tensor) -> None:
        """Broyden's update, by which the model agrees with a move that has been made."""
        dual = move / self.scale**2
        update = self._miss(move, change) * (dual / (dual * move).sum(-1, keepdim=True))[:, None]
        self.jacobian = self.jacobian + update.nan_to_num_(0, 0, 0)

    def exact_solution(self, z: Tensor, g: Tensor, epsilon: float) -> Tensor:
        """The `solution` for an affine G whose relative rounding error is ``epsilon``.

        A game without a solution goes as far as the damping lets it, and so does one whose solution
        is very distant. With far less damping, only the second stays within reach of the digits.
        """
        damping = epsilon**0.75
        x, _ = self.solution(z, g, damping)
        distance = ((x - z) / self.scale).norm(dim=1, keepdim=True)
        held_back = distance > 0.01 * epsilon**-0.5 * self._size
        if not held_back.any():
            return x
        bold, error = self.solution(z, g, 1e-12 * damping)
        within = ((bold - z) / self.scale).norm(dim=1, keepdim=True) < 1e-3 / epsilon * self._size
        return bold.where(held_back & within & (error < 0.1 * damping * distance), x)

    def solution(self, z: Tensor, g: Tensor, damping: float) -> tuple[Tensor, Tensor]:
        """The solution of g + J·(x − z) with a pull to z of ``damping``, and its scaled error."""
        layout, width, units = self._layout, self._width, self._units
        origin = torch.cat([z, torch.zeros_like(layout.totals)], 1)
        # The barrier would draw an entry that has no part in the game away from its bounds.
        matters = (g != 0) | self.jacobian.any(1) | self.jacobian.any(2) | layout.members.any(0)
        loose = layout.low < layout.high
        loose[:, :width] &= matters
        low = torch.where(loose, (layout.low - origin) / units, -math.inf)
        high = torch.where(loose, (layout.high - origin) / units, math.inf)
        live, curved = units * loose, layout.squared[:, None]
        # The rows are exact, so their multipliers need no more than keeps the matrix regular.
        pull = torch.where(loose, torch.full_like(units, min(damping, 1e-16)), 1)
        pull[:, :width].clamp_(min=damping)

        def linearised(x: Tensor, multipliers: Tensor) -> Tensor:
            slopes = layout.members * torch.where(curved, x[:, None], 1)
            matrix = self._bordered(self.jacobian, slopes, -slopes)
            diagonal = matrix.diagonal(dim1=-2, dim2=-1)
            diagonal[:, :width] += multipliers @ (layout.members * curved)
            matrix.mul_(live[:, None]).mul_((live * self._lean)[..., None])
            diagonal += pull
            return matrix

        def exact(v: Tensor) -> tuple[Tensor, Tensor]:
            move, multipliers = (units * v).split([width, len(layout.members)], 1)
            x = z + move
            slopes = layout.members * torch.where(curved, x[:, None], 1)
            forces = (
                g + (self.jacobian @ move[..., None] + slopes.mT @ multipliers[..., None])[..., 0]
            )
            sums = (slopes @ x[..., None])[..., 0] / (1 + layout.squared)
            value = torch.cat([forces, layout.totals - sums], 1) * live * self._lean + pull * v
            return value, linearised(x, multipliers)

        model = exact
        if not layout.squared.any():
            value, matrix = exact(torch.zeros_like(origin))

            def model(v: Tensor) -> tuple[Tensor, Tensor]:
                return value + (matrix @ v[..., None])[..., 0], matrix.clone()

        v, at_low, at_high, error = solve_between(model, low, high, self._size)
        x = torch.where(at_low, layout.low, torch.where(at_high, layout.high, origin + units * v))
        x, resting = x[:, :width], ~(at_low | at_high)[:, width:]
        # An L1 multiplier within its limits holds its entry at zero. A ball's, above zero, holds
        # the point on the sphere.
        x = x * ((resting & (layout.totals == 0)).double() @ layout.members == 0)
        stretch = (2 * layout.totals / (x * x @ layout.members.T)).sqrt() - 1
        stretch = stretch.where(resting & layout.squared, 0).nan_to_num(0, 0)
        return x + x * (stretch @ layout.members), error

    def _miss(self, move: Tensor, change: Tensor) -> Tensor:
        return self._in_plane(change[:, None]).mT - self.jacobian @ move[..., None]

    def _in_plane(self, rows: Tensor) -> Tensor:
        if not len(self._lines):
            return rows
        return rows - (rows @ self._lines.T / self._lines.sum(1)) @ self._lines

    def _bordered(self, corner: Tensor, right: Tensor, below: Tensor) -> Tensor:
        width, extra = self._width, right.shape[1]
        matrix = torch.nn.functional.pad(corner, (0, extra, 0, extra))
        matrix[:, :width, width:], matrix[:, width:, :width] = right.mT, below
        return matrix
