"""The modes in which a training stack may call a layer, and in which the solver cannot work."""

import contextlib
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_map_only

_DEVICES = ("cpu", "cuda", "mps", "xpu")


class Fallback(NamedTuple):
    context: Callable[[], contextlib.AbstractContextManager[Any]]
    dtype: torch.dtype | None
    """To which it rounds G."""


class Modes:
    """What the caller had switched on.

    Attributes:
        autocast: The dtype for each type of device on which it was.
    """

    def __init__(self) -> None:
        self.autocast = {
            device: torch.get_autocast_dtype(device)
            for device in _DEVICES
            if torch.is_autocast_enabled(device)
        }
        self.inference, self.records_gradients = (
            torch.is_inference_mode_enabled(),
            torch.is_grad_enabled(),
        )

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """Switch off autocast, inference mode and the caller's activation checkpointing."""
        with contextlib.ExitStack() as stack:
            for device in self.autocast:
                stack.enter_context(torch.autocast(device, enabled=False))
            if self.inference:
                stack.enter_context(torch.inference_mode(False))
                stack.enter_context(torch.set_grad_enabled(self.records_gradients))
            if _has_saved_tensors_hooks():  # each gradient of a closure would run the layer again
                stack.enter_context(torch.autograd.graph.saved_tensors_hooks(_pack, _unpack))
            yield

    def fallbacks(self) -> list[Fallback]:
        """Return the modes to try for a G that fails without any, the mildest first."""
        exact = [] if self.records_gradients else [Fallback(partial(self._for_g, {}), None)]
        coarse = Fallback(
            partial(self._for_g, self.autocast), next(iter(self.autocast.values()), None)
        )
        return [*exact, coarse] if self.autocast else exact

    @contextlib.contextmanager
    def _for_g(self, autocast: dict[str, torch.dtype]) -> Iterator[None]:
        """Let G take gradients of its own, and mix the dtypes that autocast has left."""
        with contextlib.ExitStack() as stack:
            stack.enter_context(torch.enable_grad())
            for device, dtype in autocast.items():  # a cache would hide the players' moves
                stack.enter_context(torch.autocast(device, dtype, cache_enabled=False))
            if self.inference:
                stack.enter_context(_OrdinaryTensors())
            yield


class _OrdinaryTensors(TorchFunctionMode):
    """Puts a copy in the place of each tensor from inference mode, which autograd cannot use."""

    def __init__(self) -> None:
        super().__init__()
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}  # each with what keeps its id in use

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = tree_map_only(Tensor, self._ordinary, (args, kwargs or {}))
        return func(*args, **kwargs)

    def _ordinary(self, tensor: Tensor) -> Tensor:
        if not tensor.is_inference():
            return tensor
        if id(tensor) not in self._copies:
            copy = tensor.detach().clone().requires_grad_(tensor.requires_grad)
            self._copies[id(tensor)] = tensor, copy
        return self._copies[id(tensor)][1]


def _has_saved_tensors_hooks() -> bool:
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks("This is only a test for them."):
            return False
    except RuntimeError:
        return True


def _pack(tensor: Tensor) -> tuple[Tensor, int]:
    return tensor.detach(), tensor._version


def _unpack(packed: tuple[Tensor, int]) -> Tensor:
    """Autograd leaves this check to the hooks."""
    tensor, version = packed
    if tensor._version != version:
        raise RuntimeError(
            "A tensor that the gradient through solve needs has been changed in place. Call "
            "backward() before you change the players or the data."
        )
    return tensor
