"""Tells from the weights which of a player's layers are fresh, and which have been trained.

The rows of a freshly drawn matrix are uncorrelated, and training correlates them. A verdict is
True for fresh, False for trained, and None where the weights do not tell.
"""

import math
from collections.abc import Mapping, Sequence
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import normalize

from .._base import shards
from .._base.scalars import precision_of
from .layers import default_rms, is_matrix

_FEWEST_ROWS, _MOST_ROWS = 8, 256
_CHANCE = 6  # standard deviations of the rows' correlation that a random draw stays within
_ORTHOGONAL = 0.01  # of a random draw's correlation. Rounding to 16 bits leaves less.
_REACH = 3  # A layer that looks fresh is not, if trained ones lie this near on both sides.
_ENOUGH_ROWS = 32  # With fewer, training hardly shows, and a trained layer after it is enough.

Verdicts = dict[Tensor, bool | None]


def verdicts(groups: Sequence[Sequence[Tensor]], known: Mapping[Tensor, bool]) -> Verdicts:
    """Judge every parameter that is not ``known``. Doubt goes to trained, which is only slower."""
    layers = [param for group in groups for param in group if is_matrix(param)]
    adapters = _adapters([param for group in groups for param in group])
    own = {p: known[p] if p in known else p not in adapters and _looks_fresh(p) for p in layers}
    if set(own.values()) == {None} and all(map(_looks_like_torchs, layers)):
        own = dict.fromkeys(layers, True)
    clear = [param for param in layers if own[param] is not None]
    looks = [own[param] for param in clear]
    for at, param in enumerate(clear):
        before, after = looks[max(0, at - _REACH) : at], looks[at + 1 : at + 1 + _REACH]
        is_doubtful = False in before or _rows(param) < _ENOUGH_ROWS
        if param not in known and is_doubtful and False in after:
            own[param] = False
    found = _filled_in(layers, own)
    majority = 2 * sum(map(bool, found.values())) > len(found) if clear else None
    for group in groups:  # A bias or a gain goes with the layer before it.
        verdict = next((found[param] for param in group if param in own), majority)
        for param in group:
            verdict = found[param] = found.get(param, verdict)
    return found | dict(known)


def _filled_in(layers: list[Tensor], own: Verdicts) -> Verdicts:
    """Let each unclear layer be fresh if the nearest clear ones are."""
    sides: list[Verdicts] = [{}, {}]
    for side, order in zip(sides, (layers, layers[::-1]), strict=True):
        verdict = None
        for param in order:
            verdict = side[param] = verdict if own[param] is None else own[param]
    near = {p: [side[p] for side in sides if side[p] is not None] for p in layers}
    return {param: all(each) if each else None for param, each in near.items()}


def _adapters(params: list[Tensor]) -> set[Tensor]:
    """Find LoRA's pairs, which sit on a trained model that the optimizer may never see.

    A network of its own can have a bottleneck too, but neither a zero half nor little else. With
    the inputs first a pair has the shapes of a hidden layer, and so must show both signs.
    """
    found: set[Tensor] = set()
    layers, adjacent = list(filter(is_matrix, params)), dict(pairwise(params))
    for inputs_first in (False, True):
        pairs = [pair for pair in pairwise(layers) if _is_bottleneck(*pair, inputs_first)]
        bare = sum(adjacent[down] is up for down, up in pairs)  # with no bias or gain between
        for pair in pairs:
            signs = 4 * bare > len(layers), any(map(_is_zero, pair))
            found.update(pair if sum(signs) > inputs_first else ())
    return found


def _is_bottleneck(down: Tensor, up: Tensor, inputs_first: bool) -> bool:
    (inputs, rank), (same, outputs) = (
        x.shape[:2] if inputs_first else x.shape[1::-1] for x in (down, up)
    )
    return rank == same and 2 * rank <= min(inputs, outputs) and math.prod(up.shape[2:]) == 1


def _is_zero(param: Tensor) -> bool:
    return not _summed(param, shards.local(param).count_nonzero())[0]


def _looks_fresh(param: Tensor) -> bool | None:
    """Compare the rows' squared cosines with those of a random draw, each of which is 1/columns."""
    if _rows(param) < _FEWEST_ROWS:
        return None
    rows = shards.local(param).flatten(1)
    rows = (rows if len(rows) <= rows.shape[1] else rows.T)[:_MOST_ROWS]
    rows = normalize(rows.to(precision_of(param)), dim=1)
    squares = (rows @ rows.T).square_()
    is_set, columns = squares.diagonal().round(), rows.any(0).sum()  # Zeros do not count.
    twice = squares.sum() - squares.trace(), is_set.sum() * (is_set.sum() - 1)
    correlation, pairs = _summed(param, columns * twice[0] / 2, twice[1] / 2)
    if not pairs > 0:
        return None
    deviations = (correlation - pairs) / math.sqrt(2 * pairs)
    if abs(deviations) <= _CHANCE or correlation < _ORTHOGONAL * pairs:
        return True
    return False if deviations > 0 else None


def _looks_like_torchs(param: Tensor) -> bool:
    """Tell whether a layer that is too small for `_looks_fresh` has torch's default range."""
    entries, default = shards.local(param).abs(), default_rms(param.shape)
    sums = (entries > 1.01 * math.sqrt(3) * default).sum(), entries.float().square().sum()
    outside, squares = _summed(param, *sums)
    return not outside and squares > param.numel() * (default / 2) ** 2


def _rows(param: Tensor) -> int:
    return min(len(param), param.numel() // len(param))


def _summed(param: Tensor, *numbers: Tensor) -> list[float]:
    """Add some numbers up over a parameter's shards, so that all ranks agree."""
    own = torch.stack([number.to(precision_of(param)) for number in numbers])
    return shards.add_up_shards(own, *shards.spread(param)).tolist()
