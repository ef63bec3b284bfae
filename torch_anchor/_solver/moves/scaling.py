"""A unit for each variable, from random probes of G, and the balance between two players."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softshrink

from ..games.space import Point, length
from ..run import Run
from .rule import Rule

_ROUNDS = (2, 2, 2, 2, 3, 3, 4, 6, 12)  # probes in each; the early ones only find the magnitudes
_DEAD_ZONE = 0.3  # differences in the logarithm of the scale that the probes' noise explains
_MOST_TILT = 16.0  # from the first balance, as a logarithm
_SHORT_STEP = 0.2  # of the rule, which hints that the balance has gone too far
_MOST_CURVATURE = 2.0  # of a player's own loss, in the metric
_SYMMETRIC = 1e-3  # the share of the asymmetry that may remain
_BLOW_UP = 100  # of the residual, over its least


class _Record(NamedTuple):
    residual: float
    tilt: float
    point: Point


class Scaling:
    """Ruiz's equilibration of G's Jacobian, whose row norms the probes estimate.

    Attributes:
        scale: The unit of each entry. In these units every row has a norm near one.
        split: Where the maximising player's entries begin, or 0 if G shows no two players.
    """

    def __init__(self, run: Run, rule: Rule) -> None:
        point, self._run, self._step, self._tilt = rule.point, run, rule.search.step, 0.0
        self.scale = torch.ones_like(point.z) if rule.metric is None else rule.metric.sqrt()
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
        # The matrix of a linear program leaves the balance open. There, each player has as far to
        # go as the other's G is long.
        behind = self._lengths(point.z - run.units.origin)
        first, second = map(max, behind, self._lengths(point.g * self.scale**2)[::-1])
        self._tilt = math.log(first) - math.log(second) if first and second else 0.0
        self._restrain(point)
        self._limits = self._tilt - _MOST_TILT, self._tilt + _MOST_TILT
        self._first_metric = self.metric()
        self._best = _Record(math.inf, self._tilt, point)

    def metric(self) -> Tensor:
        """The share of the step that each entry takes."""
        metric = self.scale**2
        metric[: self.split] *= math.exp(self._tilt)
        metric[self.split :] *= math.exp(-self._tilt)
        return self._run.space.tie(metric)

    def balance(self, rule: Rule, travel: Tensor) -> None:
        """Lengthen the steps of the player that has travelled farther, as PDLP does."""
        residual, best = length(rule.point.f * self._first_metric.sqrt()), self._best
        if residual < best.residual:
            self._best = _Record(residual, self._tilt, rule.point)
        elif residual > _BLOW_UP * best.residual and self._tilt != best.tilt:
            # Where bounds hold one player back, the other's longer steps earn it longer ones yet.
            (low, high), middle = self._limits, (self._tilt + best.tilt) / 2
            self._limits = (low, middle) if middle > best.tilt else (middle, high)
            self._tilt = best.tilt
            rule.start_over(best.point, self.metric())
            return
        first, second = self._lengths(travel)
        if first and second:
            self._tilt = (self._tilt + math.log(first) - math.log(second)) / 2
        elif first or second:
            self._tilt += 1 if first else -1
        self._tilt = min(max(self._tilt, self._limits[0]), self._limits[1])
        if rule.search.step < _SHORT_STEP:
            self._restrain(rule.point)
        rule.resume(rule.point, self.metric())

    def _restrain(self, point: Point) -> None:
        """A player whose own loss is curved gains nothing by longer steps, and slows the other."""
        if not self._tilt:
            return
        side = slice(self.split) if self._tilt > 0 else slice(self.split, None)
        moved = point.z.clone()
        moved[side] = self._shaken(point, self._stride(point))[side]
        moved = self._run.space.retract(moved)
        change = ((self._run.evaluate(moved) - point.g) * self.scale)[side]
        own = length(change) / (length((moved - point.z) / self.scale) or math.inf)
        if 0 < own < math.inf:
            most = max(0.0, math.log(_MOST_CURVATURE / own))
            self._tilt = min(max(self._tilt, -most), most)

    def _stride(self, point: Point) -> float:
        size = max(length(point.z / self.scale), self._step * length(point.g * self.scale))
        return self._run.space.epsilon**0.25 * (size / math.sqrt(len(point.z)) or 1.0)

    def _shaken(self, point: Point, stride: float) -> Tensor:
        space = self._run.space
        return space.retract(point.z.addcmul(self.scale, space.noise(), value=stride))

    def _lengths(self, move: Tensor) -> tuple[float, float]:
        """Of each player's part of a move, or zeros."""
        if not self.split:
            return 0.0, 0.0
        first, second = map(length, (move / self.scale).tensor_split([self.split]))
        return (first, second) if math.isfinite(first + second) else (0.0, 0.0)

    def _probe(self, point: Point, probes: int, asymmetry: Tensor | None) -> Tensor:
        """The mean square of each row's response. Differences of feasible points have no bias."""
        run, (z, g, _), scale, stride = self._run, point, self.scale, self._stride(point)
        squares, spread, last = torch.zeros_like(z), 0.0, None
        before = z, g
        for _ in range(probes):
            moved = self._shaken(point, stride)
            value = run.evaluate(moved)
            move = (moved - before[0]).div_(scale).div_(stride)
            change = (value - before[1]).mul_(scale).div_(stride)
            squares.addcmul_(change, change)
            spread += length(move) ** 2 / len(z)
            if asymmetry is not None and last is not None:
                sums = (move * last[1]).addcmul_(change, last[0], value=-1).cumsum_(0)
                asymmetry += (2 * sums - sums[-1]).square_()
            before, last = (moved, value), (move, change)
        return squares / spread


def _find_split(asymmetry: Tensor) -> int:
    """A zero-sum game's Jacobian turns symmetric when the second player's rows change sign.

    ``asymmetry[i]`` is what remains of uᵀJv − vᵀJu, squared, if that player begins after entry i.
    """
    least, place = asymmetry.nan_to_num(math.inf).min(0)
    return int(place) + 1 if least < _SYMMETRIC * asymmetry[-1] else 0
