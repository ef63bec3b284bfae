"""A unit for each variable, from random probes of G, and the balance between two players."""

import math

import torch
from torch import Tensor

from .run import Point, Run, length

_ROUNDS = (2, 2, 2, 2, 3, 3, 4, 6, 12)  # probes in each; the early ones only find the magnitudes
_DEAD_ZONE = 0.3  # differences in the logarithm of the scale that the probes' noise explains
_STALE = 4.0
_MOST_TILT = 1e12


class Scaling:
    """Ruiz's equilibration of G's Jacobian, whose row norms the probes estimate.

    Attributes:
        scale: The unit of each entry. In these units every row has a norm near one.
        split: Where the maximising player's entries begin, or None if G shows no two players.
    """

    def __init__(self, run: Run, point: Point, scale: Tensor | None, size: float) -> None:
        self._run = run
        self.scale = torch.ones_like(point.z) if scale is None else scale
        self._size, self._tilt = size, 0.0
        asymmetry = torch.zeros_like(point.z)
        for index, probes in enumerate(_ROUNDS):
            squares = self._probe(point, probes, asymmetry if index == len(_ROUNDS) - 1 else None)
            known = squares.isfinite() & (squares > 0)
            factors = squares.pow_(-0.25)
            # A row of zeros has no unit of its own, so it follows the others.
            common = factors[known].log().mean().exp().nan_to_num(1)
            self.scale = run.space.tie(self.scale * factors.where(known, common))
        self.split = _find_split(asymmetry)
        logs = self.scale.log()
        for side in logs.tensor_split([self.split or 0]):
            if len(side):
                middle = side.median()
                side.copy_(torch.nn.functional.softshrink(side - middle, _DEAD_ZONE) + middle)
        self.scale = run.space.tie(logs.exp_())

    def metric(self) -> Tensor:
        """The share of the step that each entry takes."""
        metric = self.scale**2
        if self.split:
            metric[: self.split] *= math.exp(self._tilt)
            metric[self.split :] *= math.exp(-self._tilt)
        return self._run.space.tie(metric)

    def balance(self, travel: Tensor, share: float = 0.5) -> None:
        """Lengthen the steps of the player that has travelled farther, as PDLP does."""
        if self.split:
            first, second = map(length, (travel / self.scale).tensor_split([self.split]))
            if 0 < first < math.inf and 0 < second < math.inf:
                tilt = self._tilt + share * (math.log(first) - math.log(second) - self._tilt)
                self._tilt = max(-math.log(_MOST_TILT), min(tilt, math.log(_MOST_TILT)))

    def is_stale(self, point: Point) -> bool:
        """Whether the rows are far from their norm of one at this point, as in a curved game."""
        squares = self._probe(point, _ROUNDS[-1], None)
        logs = squares[squares > 0].log()
        return bool(logs.square().mean() > _STALE**2)

    def _probe(self, point: Point, probes: int, asymmetry: Tensor | None) -> Tensor:
        """The mean square of each row's response. Differences of feasible points have no bias."""
        run, space, (z, g, _), scale = self._run, self._run.space, point, self.scale
        size = max(length(z / scale), self._size * length(g * scale)) / math.sqrt(len(z))
        stride = space.epsilon**0.25 * (size or 1.0)
        squares, spread, last = torch.zeros_like(z), 0.0, None
        before = z, g
        for _ in range(probes):
            moved = space.retract(z.addcmul(scale, space.noise(), value=stride))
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


def _find_split(asymmetry: Tensor) -> int | None:
    """A zero-sum game's Jacobian turns symmetric when the second player's rows change sign.

    ``asymmetry[i]`` is what remains of uᵀJv − vᵀJu, squared, if that player begins after entry i.
    """
    least, place = asymmetry.nan_to_num(math.inf).min(0)
    return int(place) + 1 if least < 1e-3 * asymmetry[-1] else None
