"""Calls the user's function for samples, and undoes what a forward pass changes."""

import contextlib
import random
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, cast

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from .._base import randomness
from .hooks import untraced


def draw(samples: Callable[[], Any], params: Iterable[Tensor]) -> Any:
    """Return the real and the generated batch. ``params`` tell which devices are in use."""
    with torch.no_grad(), randomness.forked(params), _restored():
        pair = samples()
    if not (isinstance(pair, tuple | list) and len(pair) == 2):
        raise TypeError(
            f"Monitor's samples= returned a {type(pair).__name__}. Have it return the pair "
            "(real, generated)."
        )
    return pair


@contextlib.contextmanager
def _restored() -> Iterator[None]:
    """Restore the other random generators, and the buffers and shards of each module that ran."""
    seen: set[int] = set()

    def note(module: Any, _: Any) -> None:
        if id(module) in seen:
            return
        seen.add(id(module))
        for buffer in module.buffers(recurse=False):
            if module.training and not nn.parameter.is_lazy(buffer):
                # Through .data, since a graph that has saved the buffer may still be needed.
                undo.callback(buffer.data.copy_, buffer.clone())
        if isinstance(module, getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", ())):
            undo.callback(cast(Any, module).reshard)  # or it would keep the old weights

    with contextlib.ExitStack() as undo, warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*global hooks on modules")
        undo.callback(torch.clear_autocast_cache)  # It would keep casts without a gradient.
        undo.callback(random.setstate, random.getstate())
        if numpy := sys.modules.get("numpy.random"):
            undo.callback(numpy.set_state, numpy.get_state())
        with register_module_forward_pre_hook(untraced(note)):
            yield
