"""Hashes tensors that ``eval()`` shows, so that ``train()`` sees any edit, also after a resume.

The hash is the sum of each entry's bits times a constant to the power of its place, modulo 2^64.
So pieces of a tensor can be hashed apart, and many tensors together.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from itertools import accumulate

import torch
from torch import Tensor

from .._base import lists, shards

_BITS = {torch.float32: torch.int32, torch.bfloat16: torch.int16, torch.float16: torch.int16}
_HASHED = tuple(_BITS)
_HASH_BITS, _BASE, _MODULUS = 20, 0x5851F42D4C957F2D, 1 << 64
_NAN = -1.25  # It stands for each NaN, whose bits differ between devices.
_CURRENT = 3 << 61  # The checksums of older formats are smaller, and are taken on trust.


def checksums(params: Sequence[Tensor]) -> list[int]:
    """Hash tensors in each precision that they may be cast to, and pack that into one integer."""
    return [
        _CURRENT + sum(each << _HASH_BITS * place for place, each in enumerate(hashes))
        for hashes in _hashes(params, _HASHED)
    ]


def matches(packed: dict[Tensor, int]) -> set[Tensor]:
    """Return the tensors that are those of their `checksums`, on any device, in any precision."""
    found, kinds = {param for param in packed if packed[param] < _CURRENT}, defaultdict(list)
    for param in (param for param in packed if param not in found):
        kinds[_HASHED.index(param.dtype) if param.dtype in _HASHED else 0].append(param)
    for place, params in kinds.items():
        for param, (now,) in zip(params, _hashes(params, [_HASHED[place]]), strict=True):
            if now == (packed[param] >> _HASH_BITS * place) % (1 << _HASH_BITS):
                found.add(param)
    return found


@torch.no_grad()
def _hashes(params: Sequence[Tensor], dtypes: Sequence[torch.dtype]) -> list[list[int]]:
    sums, powers = [[0] * len(dtypes) for _ in params], dict[torch.device, Tensor]()
    runs = lists.runs(piece for at, param in enumerate(params) for piece in _pieces(at, param))
    longest = max((sum(piece.numel() for piece, _, _ in run) for run in runs), default=0)
    for pieces, owners, starts in (zip(*run, strict=True) for run in runs):
        vector = lists.flattened(pieces)[0].nan_to_num_(_NAN, torch.inf, -torch.inf)
        if vector.device not in powers:
            powers[vector.device] = vector.new_full([longest], _BASE, dtype=torch.long).cumprod_(0)
        borders = [0, *accumulate(piece.numel() for piece in pieces)]
        ends = lists.integers([border - 1 for border in borders[1:]], vector.device)
        shifts = [pow(_BASE, a - b, _MODULUS) for a, b in zip(starts, borders, strict=False)]
        for place, dtype in enumerate(dtypes):
            terms = vector.to(dtype).view(_BITS[dtype]) * powers[vector.device][: len(vector)]
            totals = [0, *terms.cumsum_(0)[ends].tolist()]
            for at, (owner, shift) in enumerate(zip(owners, shifts, strict=True)):
                sums[owner][place] += (totals[at + 1] - totals[at]) * shift
    return [list(map(_mixed, each)) for each in _of_all_ranks(params, sums)]


def _pieces(owner: int, param: Tensor) -> Iterator[tuple[Tensor, int, int]]:
    """Yield this rank's entries in slabs, each with its owner and the place of its first entry."""
    param = param if shards.row_ranks(param) else shards.gathered(param)
    entries, first = shards.local(param), [*shards.corner(param), 0][0]
    for rows in lists.slabs(entries) if entries.numel() else ():
        start = (first + (rows.start if rows else 0)) * math.prod(entries.shape[1:])
        yield entries[rows] if rows else entries, owner, start


def _of_all_ranks(params: Sequence[Tensor], sums: list[list[int]]) -> list[list[int]]:
    layouts = defaultdict(list)
    for at, param in enumerate(params):
        if shards.row_ranks(param):
            layouts[shards.spread(param)].append(at)
    for layout, places in layouts.items():
        signed = [
            [(x + _MODULUS // 2) % _MODULUS - _MODULUS // 2 for x in sums[at]] for at in places
        ]
        totals = shards.add_up_shards(torch.tensor(signed, device="cpu"), *layout).tolist()
        for at, total in zip(places, totals, strict=True):
            sums[at] = total
    return sums


def _mixed(total: int) -> int:
    total %= _MODULUS
    return (total ^ total >> 29) * _BASE % _MODULUS >> 64 - _HASH_BITS
