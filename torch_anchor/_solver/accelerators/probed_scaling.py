"""A diagonal scaling from random probes of G, and the primal weight between two players.

The probes estimate the norms of the Jacobian's rows, over rounds of Ruiz's equilibration. They also
find the two players of a zero-sum game, even within one vector: the Jacobian turns symmetric when
the second player's rows change sign. This needs the minimising variables to lie together.

At each restart the player that has travelled farther gets longer steps, as with PDLP's primal
weight, unless its own loss is too curved to use them.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from ..base_iteration import BaseIteration
from ..games.space import Point, length
from ..run import Run

_ROUNDS = (2, 2, 2, 2, 3, 3, 4, 6, 12)  # probes in each; the early ones only find the magnitudes
_DEAD_ZONE = 0.3  # differences in the logarithm of the scale that the probes' noise explains
_WEIGHT_RANGE = 16.0  # from the first primal weight, as a logarithm
_SHORT_STEP = 0.2  # of the base iteration, which hints that the primal weight has gone too far
_MOST_CURVATURE = 2.0  # of a player's own loss, in the metric
_SYMMETRIC = 1e-3  # the share of the asymmetry that may remain
_BLOW_UP = 100  # of the residual, over its least


class _Record(NamedTuple):
    residual: float
    log_primal_weight: float
    point: Point


class ProbedScaling:
    """Ruiz's equilibration of G's Jacobian, whose row norms the probes estimate.

    Attributes:
        scale: The unit of each entry. In these units every row has a norm near one.
        split: Where the maximising player's entries begin, or 0 if G shows no two players.
    """

    def __init__(self, run: Run, base: BaseIteration) -> None:
        point, self._run, self._step, self._log_primal_weight = (
            base.point,
            run,
            base.search.step,
            0.0,
        )
        self.scale = torch.ones_like(point.z) if base.metric is None else base.metric.sqrt()
        asymmetry = torch.zeros_like(point.z)
        for number, probes in enumerate(_ROUNDS, 1):
            squares = self._probe(point, probes, asymmetry if number == len(_ROUNDS) else None)
            known = squares.isfinite() & (squares > 0)
            factors = squares.pow_(-0.25)
            # A row of zeros has no unit of its own, so it follows the others.
            common = factors[known].log().mean().exp().nan_to_num(1)
            self.scale = run.space.tie(self.scale * factors.where(known, common))
            self._step = 1.0
        self.split = _find_split(asymmetry)
        for side in self.scale.tensor_split([self.split]):
            logs, middle = side.log(), side.median().log()
            side.copy_((softshrink(logs - middle, _DEAD_ZONE) + middle).exp())
        # The matrix of a linear program leaves the primal weight open. There, each player has
        # as far to go as the other's G is long.
        behind = self._lengths(point.z - run.scaling.origin)
        first, second = map(max, behind, self._lengths(point.g * self.scale**2)[::-1])
        self._log_primal_weight = math.log(first) - math.log(second) if first and second else 0.0
        self._limit_primal_weight(point)
        self._limits = (
            self._log_primal_weight - _WEIGHT_RANGE,
            self._log_primal_weight + _WEIGHT_RANGE,
        )
        self._first_metric = self.metric()
        self._best = _Record(math.inf, self._log_primal_weight, point)

    def metric(self) -> Tensor:
        """Return the share of the step that each entry takes."""
        metric = self.scale**2
        metric[: self.split] *= math.exp(self._log_primal_weight)
        metric[self.split :] *= math.exp(-self._log_primal_weight)
        return self._run.space.tie(metric)

    def update_primal_weight(self, base: BaseIteration, travel: Tensor) -> None:
        """Lengthen the steps of the player that has travelled farther, as PDLP does."""
        residual, best = length(base.point.f * self._first_metric.sqrt()), self._best
        if residual < best.residual:
            self._best = _Record(residual, self._log_primal_weight, base.point)
        elif (
            residual > _BLOW_UP * best.residual
            and self._log_primal_weight != best.log_primal_weight
        ):
            # Where bounds hold one player back, the other's longer steps earn it longer ones yet.
            (low, high), middle = (
                self._limits,
                (self._log_primal_weight + best.log_primal_weight) / 2,
            )
            self._limits = (low, middle) if middle > best.log_primal_weight else (middle, high)
            self._log_primal_weight = best.log_primal_weight
            base.start_over(best.point, self.metric())
            return
        first, second = self._lengths(travel)
        if first and second:
            self._log_primal_weight = (
                self._log_primal_weight + math.log(first) - math.log(second)
            ) / 2
        elif first or second:
            self._log_primal_weight += 1 if first else -1
        self._log_primal_weight = min(
            max(self._log_primal_weight, self._limits[0]), self._limits[1]
        )
        if base.search.step < _SHORT_STEP:
            self._limit_primal_weight(base.point)
        base.resume(base.point, self.metric())

    def _limit_primal_weight(self, point: Point) -> None:
        """Cap the steps of a player whose own loss is curved, since they would slow the other."""
        if not self._log_primal_weight:
            return
        side = slice(self.split) if self._log_primal_weight > 0 else slice(self.split, None)
        moved = point.z.clone()
        moved[side] = self._perturbed(point, self._probe_size(point))[side]
        moved = self._run.space.retract(moved)
        change = ((self._run.evaluate(moved) - point.g) * self.scale)[side]
        own = length(change) / (length((moved - point.z) / self.scale) or math.inf)
        if 0 < own < math.inf:
            most = max(0.0, math.log(_MOST_CURVATURE / own))
            self._log_primal_weight = min(max(self._log_primal_weight, -most), most)

    def _probe_size(self, point: Point) -> float:
        size = max(length(point.z / self.scale), self._step * length(point.g * self.scale))
        return self._run.space.epsilon**0.25 * (size / math.sqrt(len(point.z)) or 1.0)

    def _perturbed(self, point: Point, probe_size: float) -> Tensor:
        space = self._run.space
        return space.retract(point.z.addcmul(self.scale, space.noise(), value=probe_size))

    def _lengths(self, move: Tensor) -> tuple[float, float]:
        """Return the length of each player's part of a move, or zeros."""
        if not self.split:
            return 0.0, 0.0
        first, second = map(length, (move / self.scale).tensor_split([self.split]))
        return (first, second) if math.isfinite(first + second) else (0.0, 0.0)

    def _probe(self, point: Point, probes: int, asymmetry: Tensor | None) -> Tensor:
        """Return the mean square of each row's response, from feasible points."""
        run, (z, g, _), scale, probe_size = self._run, point, self.scale, self._probe_size(point)
        squares, spread, last = torch.zeros_like(z), 0.0, None
        before = z, g
        for _ in range(probes):
            moved = self._perturbed(point, probe_size)
            value = run.evaluate(moved)
            move = (moved - before[0]).div_(scale).div_(probe_size)
            change = (value - before[1]).mul_(scale).div_(probe_size)
            squares.addcmul_(change, change)
            spread += length(move) ** 2 / len(z)
            if asymmetry is not None and last is not None:
                sums = (move * last[1]).addcmul_(change, last[0], value=-1).cumsum_(0)
                asymmetry += (2 * sums - sums[-1]).square_()
            before, last = (moved, value), (move, change)
        return squares / spread


def _find_split(asymmetry: Tensor) -> int:
    """Find the split between the players at which a change of sign makes the Jacobian symmetric.

    ``asymmetry[i]`` is what remains of uᵀJv − vᵀJu, squared, if that player begins after entry i.
    """
    least, place = asymmetry.nan_to_num(math.inf).min(0)
    return int(place) + 1 if least < _SYMMETRIC * asymmetry[-1] else 0
