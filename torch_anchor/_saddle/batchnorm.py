"""Forward passes that leave running statistics alone."""

import contextlib
from collections.abc import Iterator

from torch import nn


@contextlib.contextmanager
def frozen_statistics(*modules: nn.Module, when: bool = True) -> Iterator[None]:
    """Keep the forward passes in this block from updating BatchNorm's running statistics.

    The layers still normalise by the batch, so outputs and gradients do not change. Pass
    ``when=opt.phase > 0`` to keep a two-phase method's look-ahead points out of the statistics.

    Examples:
        >>> import torch
        >>> layer = nn.BatchNorm1d(1)
        >>> with frozen_statistics(layer):
        ...     _ = layer(torch.tensor([[4.0], [6.0]]))
        >>> layer.running_mean
        tensor([0.])
    """
    layers = {layer for module in modules for layer in module.modules()} if when else set()
    kept = [
        (layer, name, buffer)
        for layer in layers
        if getattr(layer, "track_running_stats", False)
        for name, buffer in layer.named_buffers(recurse=False)
    ]
    # The layers get stand-ins: writing old values back would spoil a backward pass still to come.
    for layer, name, buffer in kept:
        setattr(layer, name, buffer.clone())
    try:
        yield
    finally:
        for layer, name, buffer in kept:
            setattr(layer, name, buffer)
