"""When a residual is small enough: in its norm, and by default also in each row's own terms."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .diagonal_scaling import DiagonalScaling
from .games.space import Point, Space

_DEFAULT, _FOR_GRADIENTS = 1e-6, 1e-12  # a derivative has fewer digits than its solution
_ROUNDING = 16  # epsilons, the least share of its terms that is asked of a row
VANISHED = 1e-4  # of its start or of the others: the size of a variable that is nearer to zero
_OWN_SHARE = 1e-3  # of a variable's own size, or of 1: the largest error that its row may imply
_PROBES = 4  # random ones, since a row's terms may cancel in one
_SECOND_LOOK, _MUCH_BETTER = 1.2, 0.01  # of the run, or of the residual, since the last probes
_PATIENCE, _LEAST_PATIENCE = 3, 100  # of the run at the first probes, and in evaluations
_LAST_RESORT = 2000  # evaluations, by which a sparse Jacobian would have given exact units


class Goal(NamedTuple):
    """The tolerances as `solve` got them."""

    absolute: float | None
    relative: float | None
    for_gradients: bool = False

    @property
    def is_default(self) -> bool:
        return self.absolute is None and self.relative is None

    @property
    def default(self) -> float:
        return _FOR_GRADIENTS if self.for_gradients else _DEFAULT

    def tolerances(self, sizes: Tensor, first_residuals: Tensor, slopes: Tensor) -> Tensor:
        """Return the tolerance of each game's norm, from what its G is like at the start."""
        if self.is_default:
            # An offset in z or in the payoffs adds to the size, but to neither of these.
            limits = _OWN_SHARE * first_residuals.maximum(slopes)
            tolerances = self.default * torch.where(sizes > 0, sizes, 1).clamp(max=1)
            return tolerances.minimum(limits).where(limits > 0, tolerances)
        first = torch.where(first_residuals > 0, first_residuals, first_residuals.max())
        return ((self.relative or 0.0) * first).clamp(min=self.absolute or 0.0)


class RowTest:
    """Allows each row of the residual what moving each variable by a share of itself does to it.

    This is Oettli and Prager's backward error, which no unit of a variable or of a row can change.
    """

    def __init__(
        self,
        space: Space,
        scaling: DiagonalScaling,
        share: float,
        evaluate: Callable[[Tensor], Tensor],
    ) -> None:
        self._space, self._scaling, self._evaluate = space, scaling, evaluate
        self._share = max(share, _ROUNDING * space.epsilon)
        self._allowance: Tensor | None = None
        self._cap: Tensor | None = None
        self._slopes: Tensor | float = 0.0  # of each game's G, at the last probe
        self._first_look, self._next_look, self._residual = math.inf, 0.0, math.inf

    def is_due(self, point: Point, games: Tensor, evaluations: int) -> bool:
        """Tell whether probes at this point could tell anything new about these games."""
        if self._allowance is None or evaluations >= self._next_look:
            return True
        is_better = self._space.norms(point.f)[games].max() <= _MUCH_BETTER * self._residual
        return bool(is_better or (self._excess(point)[games] <= 1).all())

    def measure(self, point: Point, games: Tensor, evaluations: int, rest: Tensor) -> Tensor:
        """Return each game's worst row of ``rest`` over its allowance, with probes as needed."""
        space, scaling, (z, g, f) = self._space, self._scaling, point
        self._first_look = min(self._first_look, evaluations)
        self._next_look = _SECOND_LOOK * evaluations
        self._residual = space.norms(f)[games].max().item()
        known = (g - f).abs()  # the normal of the constraints is a term too
        is_patient = evaluations > _PATIENCE * self._first_look + _LEAST_PATIENCE
        if is_patient:
            # All terms of a row may fade with it, as at a double root. Then its start must serve.
            known += scaling.first_gradient.abs()
        self._allowance, probe_size = self._share * known, space.epsilon**0.25
        self._cap = self._own_allowance(point)
        moves, point = (
            probe_size * self._sizes(z, is_patient and evaluations > _LAST_RESORT),
            point._replace(f=rest),
        )
        for _ in range(_PROBES):
            if (self._excess(point)[games] <= 1).all():
                break
            probe = space.retract(z.addcmul(moves, space.noise()))
            change = self._evaluate(probe) - g
            self._slopes = (space.norms(change) / space.norms(probe - z)).nan_to_num(0, 0)
            terms = change.abs_().div_(probe_size).nan_to_num_(0, 0).add_(known)
            self._allowance = self._allowance.maximum(self._share * terms)
        return self._excess(point)

    def is_small_for_the_slope(self, norms: Tensor) -> Tensor:
        """Tell which games' residuals a short move would make up for, whatever their offsets."""
        return norms <= _OWN_SHARE * self._slopes

    def _excess(self, point: Point) -> Tensor:
        """Return each game's worst row over its allowance. A cap keeps that finite."""
        assert self._allowance is not None
        rows, allowance = point.f.abs(), self._allowance
        if self._cap is not None:
            rounding = _ROUNDING * self._space.epsilon / self._share * allowance
            allowance = allowance.minimum(self._cap).maximum(rounding)
        ratios = (rows / allowance).masked_fill_(rows == 0, 0).clamp_(max=1 / self._share)
        worst = self._space.by_game(ratios).amax(1).cpu().double()
        return worst.where(self._scaling.is_credible(point) | (worst == 0), 1 / self._share)

    def _own_allowance(self, point: Point) -> Tensor | None:
        """Return how large each row may be, if no variable is to be far off its own size.

        A variable with a large offset gives every row that it enters large terms. They would hide
        any error in a variable whose unit is small.
        """
        space, (z, g, _) = self._space, point
        errors, scale = _OWN_SHARE * z.abs().clamp(min=1), self._scaling.scale

        def least(values: Tensor) -> Tensor:
            return space.spread(space.by_game(values).amin(1).cpu().double())

        if scale is not None:
            return least(errors / scale) / scale
        if not self._share * z.abs().max() > errors.min():
            return None
        slopes = (self._evaluate(space.retract(z + space.noise())) - g).abs_()
        return (least(errors) * slopes).where(slopes > 0, math.inf)

    def _sizes(self, z: Tensor, trusts_probes: bool) -> Tensor:
        """Return a size for each variable. One that goes to zero borrows that of the others."""
        scaling = self._scaling
        sizes = z.abs().maximum(VANISHED * scaling.origin.abs())
        if scaling.scale is None or not (scaling.is_exact or trusts_probes):
            return sizes
        share = VANISHED if scaling.is_exact else VANISHED**2
        return sizes.maximum(share * self._space.common_sizes(z, scaling.scale))
