"""Which stored values are black and white, in images of more than 8 bits.

Such a file seldom says. Cameras put 12 bits into 16, and programs put 0 to 255 into floats. One
range is chosen for all of a folder's files of one kind, so that a dark image stays dark.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from .deep import Samples

Range = tuple[float, float]
PixelRange = Range | Literal["each"] | None

WHOLE_RANGES: list[Range] = [(0, 2**bits - 1) for bits in (8, 10, 12, 14, 16, 24, 31, 32)]
SIGNED_RANGES: list[Range] = [(-(2**bits), 2**bits - 1) for bits in (7, 15, 31)]
FLOAT_RANGES: list[Range] = [(0, 1), (-1, 1)]
# The range that a kind of file has by convention, which needs no mention.
PLAIN: dict[str, Range] = {"16-bit": (0, 65535), "floating-point": (0, 1)}
FLOAT_OVERSHOOT = 0.1  # Resampling leaves floats a little outside their range.
LEAST_USE, NEARLY_BLACK = 1 / 8, 1 / 16  # Shares of a range.
ADVICE = "If that is wrong, give --pixel-range BLACK WHITE, or --pixel-range each."


class Extent(NamedTuple):
    """What the choice of a range needs to know of one page."""

    kind: str
    least: float
    most: float
    bright: float  # Unlike `most`, one hot pixel does not move it.
    stated_white: float | None


def measure(samples: Samples) -> Extent:
    visible = samples.values if samples.alpha is None else samples.values[samples.alpha > 0]
    values = visible.reshape(-1) if visible.size else np.zeros(1)
    bright = np.quantile(values[:: 1 + len(values) // 10_000], 0.99)
    numbers = float(values.min()), float(values.max()), float(bright)
    return Extent(samples.kind, *numbers, samples.stated_white)


def check(asked: object) -> None:
    match asked:
        case None | "each":
            return
        case (int() | float() as black, int() | float() as white) if 0 < white - black < math.inf:
            return
    raise ValueError(
        f"--pixel-range got {asked}. Give the stored values of black and white, the smaller "
        "first, such as 0 4095; or 'each', to stretch every image by itself."
    )


class Ranges:
    """The range of each deep page of a folder, and `notes` on what was assumed."""

    def __init__(self, pages: Sequence[tuple[Path, Extent]], asked: PixelRange) -> None:
        self._asked = asked
        self._assumed: dict[str, Range] = {}
        self.notes: list[str] = []
        kinds = defaultdict(list)
        for _, extent in pages:
            if asked is None and extent.stated_white is None:
                kinds[extent.kind].append(extent)
        for kind, extents in kinds.items():
            least, most = min(e.least for e in extents), max(e.most for e in extents)
            black, white = self._assumed[kind] = _usual_range(kind, least, most)
            if (black, white) != PLAIN.get(kind) or not black <= least <= most <= white:
                self.notes.append(
                    f"{len(extents)} {kind} image(s) hold values from {least:.10g} to {most:.7g}. "
                    f"Assuming a range of {black:.10g} to {white:.10g}. {ADVICE}"
                )
        if dark := [(path, extent) for path, extent in pages if self._is_dark(extent)]:
            black, white = self.of(dark[0][1])
            self.notes.append(
                f"{len(dark)} image(s) use only the bottom of their range, such as {dark[0][0]}, "
                f"which is read from {black:.10g} to {white:.10g}. {ADVICE}"
            )

    def of(self, extent: Extent) -> Range:
        if self._asked == "each":
            if extent.least < extent.most:
                return extent.least, extent.most
            return _usual_range(extent.kind, extent.least, extent.most)
        if self._asked is not None:
            return self._asked
        return (0, extent.stated_white) if extent.stated_white else self._assumed[extent.kind]

    def _is_dark(self, extent: Extent) -> bool:
        black, white = self.of(extent)
        return extent.most != black and extent.bright - black <= NEARLY_BLACK * (white - black)


def _usual_range(kind: str, least: float, most: float) -> Range:
    """The narrowest common range that holds the values, if they use a fair part of it."""
    is_float = kind == "floating-point"
    for black, white in FLOAT_RANGES * is_float + WHOLE_RANGES + SIGNED_RANGES * (not is_float):
        slack = FLOAT_OVERSHOOT * (white - black) * is_float
        if black - slack <= least and most <= white + slack:
            is_used = max(most, 0) - min(least, 0) >= LEAST_USE * (white - black)
            if is_used or (black, white) == PLAIN.get(kind) or least == most == 0:
                return black, white
            break
    return min(least, 0), max(most, 0)
