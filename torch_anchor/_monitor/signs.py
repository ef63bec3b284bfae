"""The signs of one player that keep their meaning under minibatch noise.

The noise of one batch is independent of that of the next. So it cancels in the inner product of
two gradients, and what is left is the part that they share. Every `CYCLE` rounds a gradient is
kept, and compared with those that come 1 and `LAG` rounds later.
"""

import math
import statistics
from collections import deque
from typing import NamedTuple

from .snapshots import Snapshot, Source, cosine, difference

CYCLE = 50  # rounds: rare enough to cost little
LAG = 5  # rounds, over which a circle keeps its slope and an oscillation does not
PROBES = (0, 1, LAG)  # the rounds of a cycle that are looked at
LONGEST_WINDOW = 20  # cycles
_SAMPLING = 17  # Dead entries are counted in a sample, whose spacing divides no common width.
_SAME_DIRECTION = 0.5  # a cosine. A long step that keeps it has done no harm.
_LARGEST_SPIKE = 1000  # so that one zero gradient does not decide a mean of logarithms
SWELLING = 4  # Weights that have grown more than this many times set a new scale for the stride.


class Signs(NamedTuple):
    """docs/guides/monitor.md says how to read them. Each is taken over the last cycles."""

    persistence: float  # the cosine of gradients `LAG` rounds apart
    overshoot: float  # minus the cosine of successive gradients
    straightness: float  # the cosine of successive moves, of a cycle each
    stride: float  # the length of a step, over the first norm of the weights
    gradient_left: float  # the gradient's norm, over the largest that it has been
    spikes: float  # decades between the norms of gradients `LAG` rounds apart


class History(NamedTuple):
    """What a verdict needs beside the signs."""

    cycles: int  # since its first gradient
    norm: float  # of the gradient
    wildest_stride: float  # the longest after which the gradient had lost its direction
    swelling: float  # the norm of the weights, over their first; 1 if that was zero
    dead: float  # the share of the entries that once had a gradient, and have none now
    travel: float  # the length of a cycle's move, over the norm of the weights
    shrinkage: float  # the gradient's norm, over what it was half the run ago
    steepening: float  # the gradient's norm, over the least of its `levels`
    is_finite: bool


def window(cycles: int) -> int:
    """Return how many of the last cycles a verdict rests on."""
    return min(cycles // 2 + 1, LONGEST_WINDOW)


def levels(values: list[float]) -> list[float]:
    """Return the median of each tenth of a run, except the first, in which nothing has settled."""
    size = max(len(values) // 10, 3)
    return [statistics.median(values[i : i + size]) for i in range(size, len(values) - 2, size)]


class Probe:
    """Follows one player through the cycles."""

    def __init__(self, source: Source) -> None:
        self._source = source
        self._weights: Snapshot = {}
        self._field: Snapshot = {}
        self._move: Snapshot = {}
        self._cycle = -1  # to which those belong
        self._first_size: float | None = None
        self._size = self._peak = self._wildest_stride = self._most_alive = 0.0
        self._sample: dict[str, float | None] = {}
        self._samples: deque[dict[str, float | None]] = deque(maxlen=LONGEST_WINDOW)
        self._norms: list[float] = []  # one for each whole cycle
        self.is_finite = True

    def look(self, round_: int, weights: Snapshot, field: Snapshot) -> None:
        """Take in a round that is among the `PROBES`."""
        cycle, offset = divmod(round_, CYCLE)
        if offset == 0:
            self._begin(cycle, weights, field)
        elif cycle == self._cycle:
            inner, then, now = self._source.gram(self._field, field)
            if not math.isfinite(then + now):  # An overflow, whose step a GradScaler skips.
                return
            agreement = cosine(inner, then, now) or 0.0
            if offset == 1:
                self._measure_step(difference(weights, self._weights), agreement)
            else:
                self._end(math.sqrt(then), math.sqrt(now), agreement)

    def _begin(self, cycle: int, weights: Snapshot, field: Snapshot) -> None:
        move = difference(weights, self._weights) if cycle == self._cycle + 1 else {}
        turn, self._size = self._source.gram(move, self._move), self._source.norm(weights)
        self.is_finite = math.isfinite(self._size)
        if self._first_size is None:
            self._first_size = self._size
        sample = {key: entries[::_SAMPLING].sign() for key, entries in field.items()}
        alive = self._source.norm_squared(sample)
        self._most_alive = max(self._most_alive, alive)
        dead = 1 - alive / self._most_alive if self._most_alive else None
        travel = math.sqrt(turn[1]) / self._size if turn[1] and self._size else None
        self._sample = {"straightness": cosine(*turn), "travel": travel, "dead": dead}
        self._cycle, self._weights, self._field, self._move = cycle, weights, field, move

    def _measure_step(self, step: Snapshot, agreement: float) -> None:
        length, scale = self._source.norm(step), max(self._first_size or 0, self._size / SWELLING)
        stride = length / scale if scale else 0.0
        if agreement < _SAME_DIRECTION:
            self._wildest_stride = max(self._wildest_stride, stride)
        self._sample |= {"overshoot": -agreement, "stride": stride}

    def _end(self, then: float, now: float, agreement: float) -> None:
        low, high = sorted((then, now))
        if not (high or self._norms):  # A player that starts late is judged from its start.
            return
        spikes = math.log10(high / max(low, high / _LARGEST_SPIKE)) if high else 0.0
        self._samples.append(self._sample | {"persistence": agreement, "spikes": spikes})
        self._norms.append(low)  # The smaller, so that a rare spike does not count.
        self._peak = max(self._peak, statistics.median(self._norms[-3:]))

    def signs(self) -> Signs:
        means = {name: self._mean(name) for name in Signs._fields}
        left = min(self._norm() / self._peak, 1) if self._peak else 0
        return Signs(**means | {"gradient_left": left})

    def history(self) -> History:
        cycles = len(self._norms)
        span = max(cycles // 4, 1)
        late, early = (max(self._norms[:end][-span:], default=0) for end in (cycles, cycles // 2))
        return History(
            cycles=cycles,
            norm=self._norm(),
            wildest_stride=self._wildest_stride,
            swelling=self._size / self._first_size if self._first_size else 1,
            dead=self._mean("dead"),
            travel=self._mean("travel"),
            shrinkage=late / early if early else float(late > 0),
            steepening=self._norm() / (min(levels(self._norms), default=0) or math.inf),
            is_finite=self.is_finite,
        )

    def release(self) -> None:
        """Free the copies. The signs stay."""
        self._weights, self._field, self._move = {}, {}, {}

    def _norm(self) -> float:
        return statistics.median(self._norms[-self._window() :] or [0])

    def _window(self) -> int:
        return window(len(self._norms))

    def _mean(self, name: str) -> float:
        values = [sample.get(name) for sample in list(self._samples)[-self._window() :]]
        return statistics.fmean([value for value in values if value is not None] or [0])
