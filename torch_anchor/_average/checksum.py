"""Hashes a tensor that ``eval()`` shows, so that ``train()`` sees any edit, also after a resume."""

import torch
from torch import Tensor

from .._base import shards
from .._base.lists import block_size

_HASHED = (torch.float32, torch.bfloat16, torch.float16)
_HASH_BITS, _CPU_CHUNK, _MIXER = 20, 1 << 17, -0x61C8864680B583EB
_CURRENT = 1 << 62  # Checksums of format 3 lack this bit.


def checksums(param: Tensor) -> Tensor:
    """Hash a tensor in each precision that it may be cast to, and pack that into one integer."""
    hashes = (_hash(param, dtype) << _HASH_BITS * place for place, dtype in enumerate(_HASHED))
    return torch.stack(list(hashes)).sum() + _CURRENT


def matches(param: Tensor, packed: int) -> bool:
    """Tell whether a tensor is the one of `checksums`, on any device and in any precision."""
    place = _HASHED.index(param.dtype) if param.dtype in _HASHED else 0
    wanted = (packed >> _HASH_BITS * place) % (1 << _HASH_BITS)
    return packed < _CURRENT or int(_hash(param, _HASHED[place])) == wanted


def _hash(param: Tensor, dtype: torch.dtype) -> Tensor:
    """Sum the bits of each entry times an odd factor for each of its indices, modulo 2^64."""
    entries = torch.atleast_1d(shards.local(param.detach()))
    corner, longest = [*shards.corner(param), 0], entries.shape.index(max(entries.shape))
    total = entries.new_zeros((), dtype=torch.int64)
    for chunk in entries.chunk(1 + entries.numel() // block_size(entries, _CPU_CHUNK), longest):
        bits = chunk.to(dtype).float().nan_to_num(torch.nan, torch.inf, -torch.inf)
        bits = bits.view(torch.int32).long()
        for axis in reversed(range(chunk.dim())):
            places = torch.arange(chunk.shape[axis], device=chunk.device) + corner[axis]
            bits = (bits * (_mixed(places + ((axis + 1) << 40)) | 1)).sum(-1)
        total += bits
        corner[longest] += chunk.shape[longest]
    return _mixed(shards.add_up_shards(total, *shards.spread(param))) >> 40 & (1 << _HASH_BITS) - 1


def _mixed(values: Tensor) -> Tensor:
    values = values * _MIXER
    return (values ^ values >> 29) * _MIXER
