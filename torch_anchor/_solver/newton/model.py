"""The linear model of a batch of games, and its exact solution under their constraints."""

import math

import torch
from torch import Tensor

from .equilibration import equilibrate, row_factors
from .interior import solve_between
from .layout import Layout
from .pattern import Matrices

_LEAST_SIZE = 1e-150  # whose square is still a number
_EXACT_ROW = 1e-16  # the damping of a multiplier, which only keeps the matrix regular
_HELD_BACK = 0.01  # of 1/√ε sizes. A goal so far away owes its place to the damping.
_ROOM, _WARM = 10, 1e-4  # the way left over the merit, and the share of the size that is short
_BOLDNESS = 1e-12  # the damping of a second try, over the first's
_WITHIN_REACH = 1e-3  # of 1/ε sizes, where the digits of z still tell solutions apart
_UNSOLVED = 1e-5  # the error, in sizes, at which an iteration has found no solution
_CLEARER = 0.1  # the second try's error, over that which the first's damping leaves


class Model:
    """G near a point, as its value there and a measured Jacobian.

    Attributes:
        scale: For each entry, the unit in which the Jacobian's rows are of size one.
        steps: For each entry, a step size that suits those units.
        has_row_scaling: Whether the rows needed factors, as when the losses differ in their units.
    """

    def __init__(self, layout: Layout, jacobian: Tensor, z: Tensor, g: Tensor) -> None:
        self._layout, pattern, width = layout, layout.pattern, layout.width
        self._jacobian = layout.jacobian_in_plane(jacobian)
        slopes = torch.where(layout.squared, (2 * layout.totals.abs()).sqrt(), 1)[:, layout.owners]
        sizes = self._bordered(self._jacobian.abs(), slopes, slopes)
        limits = layout.high[:, width:].nan_to_num(posinf=0)
        border = pattern.times(sizes, torch.cat([z.abs(), limits], 1))
        border += torch.cat([g.abs(), layout.totals], 1)
        self._row_scale = row_factors(pattern, sizes)
        sizes, border = (
            sizes.mul_(self._row_scale.index_select(1, pattern.rows)),
            border * self._row_scale,
        )
        self._scales = equilibrate(pattern, sizes, border)
        self._size = (self._scales * border).amax(-1, keepdim=True).clamp(min=_LEAST_SIZE)
        self.scale = self._scales[:, :width]
        self.steps = self.scale**2 * self._row_scale[:, :width]
        self._multipliers: Tensor | None = None  # of the last solution
        self.has_row_scaling = bool((self._row_scale != 1).any())

    def has_unstable_eigenvalue(self, error: float) -> Tensor:
        """Tell whether each game's model leads to a point that the players move away from."""
        layout = self._layout
        movable = (layout.low < layout.high) * self._scales
        scaled = layout.pattern.scaled(self._jacobian, movable * self._row_scale, movable)
        return layout.pattern.matrices(scaled).has_unstable_eigenvalue(layout.width, error)

    def asymmetry(self) -> Tensor:
        """Return ‖J − Jᵀ‖/‖J‖ for each game, which is zero if G is the gradient of one loss."""
        pattern = self._layout.pattern
        scaled = pattern.scaled(self._jacobian, self._scales, self._scales)
        return (scaled - scaled[:, pattern.mirror]).norm(dim=1) / scaled.norm(dim=1)

    def predicted(self, z: Tensor, g: Tensor, move: Tensor, change: Tensor, error: float) -> Tensor:
        """Tell whether each game's G changed as the model says, up to a relative ``error``."""
        terms = g.abs() + self._layout.times(self._jacobian.abs(), z.abs() + move.abs())
        miss = self._miss(move, change)
        return (miss * self.scale).norm(dim=1) <= error * (terms * self.scale).norm(dim=1)

    def learn(self, move: Tensor, change: Tensor) -> None:
        """Agree with a move that has been made: Broyden's update, in Schubert's sparse form."""
        layout, dual = self._layout, move / self.scale**2
        slots = layout.is_inner.double().expand_as(self._jacobian)
        shares = self._miss(move, change) / layout.times(slots, dual * move)
        update = layout.pattern.scaled(slots, layout.padded(shares), layout.padded(dual))
        self._jacobian = self._jacobian + update.nan_to_num_(0, 0, 0)

    def exact_solution(self, z: Tensor, g: Tensor, epsilon: float, merit: Tensor) -> Tensor:
        """Return the `solution` for an affine G whose relative rounding error is ``epsilon``.

        A game without a solution goes as far as the damping lets it, and so does one whose solution
        is very distant. With far less damping, only the second stays within reach of the digits.
        """
        damping = epsilon**0.75
        left = _ROOM * merit[:, None].clamp(min=_LEAST_SIZE)
        is_warm = self._multipliers is not None and (left < _WARM * self._size).all()
        x, error = self.solution(z, g, damping, left if is_warm else None)
        if (
            not self._layout.pattern.solves_exactly
        ):  # far out on a rough ray, the base iteration is lost
            return x.where(error < _UNSOLVED * self._size, math.nan)
        distance = ((x - z) / self.scale).norm(dim=1, keepdim=True)
        held_back = distance > _HELD_BACK * epsilon**-0.5 * self._size
        if not held_back.any():
            return x
        bold, error = self.solution(z, g, _BOLDNESS * damping)
        reach = _WITHIN_REACH / epsilon * self._size
        within = ((bold - z) / self.scale).norm(dim=1, keepdim=True) < reach
        return bold.where(held_back & within & (error < _CLEARER * damping * distance), x)

    def solution(
        self, z: Tensor, g: Tensor, damping: float, left: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """Solve g + J·(x − z) with a pull to z of ``damping``. Return x and its scaled error.

        With a guess at the short way that is ``left``, its error is a share of that.
        """
        layout, scales = self._layout, self._scales
        pattern, width, members = layout.pattern, layout.width, layout.members
        origin = layout.padded(z)
        if left is not None and self._multipliers is not None:
            origin[:, width:] = self._multipliers
        curved = layout.squared[layout.owners]
        # The barrier would draw an entry that has no part in the game away from its bounds.
        links = pattern.row_sums(self._jacobian.abs() + self._jacobian[:, pattern.mirror].abs())
        matters = ((g != 0) | (links[:, :width] > 0)).index_fill_(1, members, True)
        loose = layout.low < layout.high
        loose[:, :width] &= matters
        low = torch.where(loose, (layout.low - origin) / scales, -math.inf)
        high = torch.where(loose, (layout.high - origin) / scales, math.inf)
        live = scales * loose
        pull = torch.where(loose, torch.full_like(scales, min(damping, _EXACT_ROW)), 1)
        pull[:, :width].clamp_(min=damping)

        def exact(v: Tensor) -> tuple[Tensor, Matrices]:
            move, multipliers = (scales * v)[:, :width], (origin + scales * v)[:, width:]
            x, own_multipliers = (z + move)[:, members], multipliers[:, layout.owners]
            slopes = torch.where(curved, x, 1)
            stationarity = (
                g
                + layout.times(self._jacobian, move)
                + layout.from_members(slopes * own_multipliers)
            )
            sums = layout.sums(slopes * x) / (1 + layout.squared)
            value = (
                torch.cat([stationarity, layout.totals - sums], 1) * live * self._row_scale
                + pull * v
            )
            entries = self._bordered(self._jacobian.clone(), slopes, -slopes)
            entries.index_add_(1, pattern.diagonal[members], own_multipliers * curved)
            entries = pattern.scaled(entries, live * self._row_scale, live)
            return value, pattern.matrices(entries.index_add_(1, pattern.diagonal, pull))

        model = exact
        if not layout.squared.any():
            value, matrices = exact(torch.zeros_like(origin))

            def model(v: Tensor) -> tuple[Tensor, Matrices]:
                return value + matrices.times(v), matrices

        v, at_low, at_high, error = solve_between(
            model, low, high, self._size if left is None else left, is_warm=left is not None
        )
        x = torch.where(at_low, layout.low, torch.where(at_high, layout.high, origin + scales * v))
        x, self._multipliers, resting = x[:, :width], x[:, width:], ~(at_low | at_high)[:, width:]
        # An L1 multiplier within its limits holds its entry at zero. A ball's, above zero, holds
        # the point on the sphere.
        to_sphere = (2 * layout.totals / layout.sums(x[:, members] ** 2)).sqrt().nan_to_num(1, 1)
        factors = to_sphere.where(resting & layout.squared, 1) * ~(resting & (layout.totals == 0))
        x[:, members] *= factors[:, layout.owners]
        return x, error

    def _miss(self, move: Tensor, change: Tensor) -> Tensor:
        return self._layout.in_plane(change) - self._layout.times(self._jacobian, move)

    def _bordered(self, entries: Tensor, right: Tensor, below: Tensor) -> Tensor:
        """Write the slopes of the sums into ``entries``."""
        border = self._layout.border
        entries[:, border], entries[:, self._layout.pattern.mirror[border]] = right, below
        return entries
