"""Notices when the script saves a file through torch, Lightning or safetensors."""

import contextlib
import functools
import importlib
import inspect
import io
import os
import pickle
import sys
import threading
import types
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

Substitute = Callable[[Tensor], Tensor]

_LIGHTNING = "lightning.fabric.utilities.cloud_io", "lightning_fabric.utilities.cloud_io"
_inside = threading.local()


class Saved(NamedTuple):
    """What the script has just saved."""

    path: str | None
    """None if it went to a stream or to remote storage."""
    tensors: Callable[[], list[Tensor]]
    write: Callable[[str, Substitute], None]
    """Writes the same to another path, with each tensor replaced."""


class Interception:
    """Calls ``listener`` after each save, with a function that describes it.

    It swaps the code inside the functions, and not their names in the modules. So it also reaches
    a ``from safetensors.torch import save_file`` that has run earlier.
    """

    def __init__(self, listener: Callable[[Callable[[], Saved]], None]) -> None:
        self._listener = listener
        self._originals: dict[Any, Any] = {}

    def extend(self) -> None:
        """Take in the libraries that are there by now."""
        self._wrap(torch.save, _by_torch)
        with contextlib.suppress(ImportError):  # Scripts often import it only when they save.
            self._wrap(importlib.import_module("safetensors.torch").save_file, _by_safetensors)
        for module in filter(None, map(sys.modules.get, _LIGHTNING)):
            self._wrap(getattr(module, "_atomic_save", None), _by_lightning)

    def end(self) -> None:
        """Give the functions their own code back."""
        while self._originals:
            function, original = self._originals.popitem()
            function.__code__, function.__kwdefaults__ = original.__code__, original.__kwdefaults__
            vars(function).clear()
            vars(function).update(vars(original))

    def _wrap(self, function: Any, describe: Callable[..., Saved]) -> None:
        function = inspect.unwrap(function, stop=self._originals.__contains__)
        if function in self._originals or not inspect.isfunction(function) or function.__closure__:
            return
        original = types.FunctionType(function.__code__, function.__globals__)
        original.__defaults__ = function.__defaults__
        original.__kwdefaults__ = function.__kwdefaults__
        vars(original).update(vars(function))
        self._originals[function] = original
        vars(function)["__signature__"] = inspect.signature(original)
        function.__kwdefaults__ = {"_call": functools.partial(self._call, original, describe)}
        function.__code__ = _trampoline.__code__

    def _call(self, original: Any, describe: Callable[..., Saved], args: Any, keywords: Any) -> Any:
        if getattr(_inside, "saving", False):  # Lightning calls torch, and so do we.
            return original(*args, **keywords)
        _inside.saving = True
        try:
            result = original(*args, **keywords)
            self._listener(lambda: describe(original, *args, **keywords))
            return result
        finally:
            _inside.saving = False


def _trampoline(*args: Any, _call: Any, **keywords: Any) -> Any:
    return _call(args, keywords)


def _by_torch(
    save: Any, obj: Any, f: Any, pickle_module: Any = pickle, *args: Any, **keywords: Any
) -> Saved:
    def tensors() -> list[Tensor]:
        found = []

        class Finder(pickle_module.Pickler):
            def persistent_id(self, item: Any) -> int | None:
                if isinstance(item, Tensor):
                    found.append(item)
                return 0 if isinstance(item, Tensor) else None

        with open(os.devnull, "wb") as sink:
            Finder(sink, protocol=pickle.HIGHEST_PROTOCOL).dump(obj)
        return found

    def write(path: str, substitute: Substitute) -> None:
        class Substituting(pickle_module.Pickler):
            def reducer_override(self, item: Any) -> Any:
                # A Parameter comes through here too, as the plain tensor inside it.
                if type(item) is Tensor and (new := substitute(item)) is not item:
                    return new.__reduce_ex__(torch.serialization.DEFAULT_PROTOCOL)
                return NotImplemented

        module: Any = types.SimpleNamespace(**vars(pickle_module) | {"Pickler": Substituting})
        save(obj, path, module, *args, **keywords)

    return Saved(_local_path(f), tensors, write)


def _by_lightning(_: Any, checkpoint: Any, filepath: Any) -> Saved:
    return _by_torch(torch.save, checkpoint, filepath)


def _by_safetensors(
    save: Any, tensors: dict[str, Tensor], filename: Any, *args: Any, **keywords: Any
) -> Saved:
    def write(path: str, substitute: Substitute) -> None:
        # It refuses tensors that share memory, as two copies of one weight would.
        own = {name: substitute(tensor) for name, tensor in tensors.items()}
        own = {name: new if new is tensors[name] else new.clone() for name, new in own.items()}
        save(own, path, *args, **keywords)

    return Saved(_local_path(filename), lambda: list(tensors.values()), write)


def _local_path(target: Any) -> str | None:
    if not isinstance(target, str | os.PathLike):
        file = getattr(target, "file", target)  # tempfile has a wrapper around it
        target = target.name if isinstance(getattr(file, "raw", file), io.FileIO) else None
    is_file = isinstance(target, str | os.PathLike) and os.path.isfile(target)
    return os.path.abspath(target) if is_file else None
