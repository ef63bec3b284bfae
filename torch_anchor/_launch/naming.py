"""What the code that builds an optimizer calls the network that it trains.

It runs none of the script's code: modules and containers are read through their own dicts.
"""

import contextlib
import dis
import inspect
import sys
from collections.abc import Iterator
from itertools import islice
from types import FrameType, SimpleNamespace
from typing import Any

from torch import Tensor, nn

_DEPTH, _WIDTH = 2, 64  # of the containers that are searched, since one may hold a data set
_ON_THE_WAY = ("LOAD_", "EXTENDED_ARG")  # as in self.opt_g = Adam(...)


def network_names(params: list[Tensor]) -> list[str]:
    """Return the names of the variables and the classes that hold it, the nearest first.

    The last is that of the variable which the optimizer itself is about to be stored in.
    """
    frame, names = inspect.currentframe(), []
    trained = set(map(id, params))
    while params and (frame := frame and frame.f_back):
        with contextlib.suppress(Exception):  # such as a dict that another thread is changing
            for name, module, own in _networks(frame):
                # Several networks may share an optimizer, as a vocoder's discriminators do.
                if id(params[0]) in own and own <= trained:
                    names += [name, type(module).__name__]
    return [name for name in dict.fromkeys([*names, *_destination()]) if name != "self"]


def _destination() -> list[str]:
    """Follow the new optimizer out of our frames, and through each `return`, to an assignment."""
    frame = inspect.currentframe()
    while frame := frame and frame.f_back:
        if frame.f_globals.get("__name__", "").startswith(__package__):
            continue
        later = (step for step in dis.get_instructions(frame.f_code) if step.offset > frame.f_lasti)
        step = next((step for step in later if not step.opname.startswith(_ON_THE_WAY)), None)
        if step and step.opname.startswith("STORE_"):
            return [name for name in [step.argval] if type(name) is str]
        if not step or step.opname != "RETURN_VALUE":
            break
    return []


def _networks(frame: FrameType) -> Iterator[tuple[str, nn.Module, set[int]]]:
    variables = _variables(frame)
    if "self" in variables:
        variables |= _attributes(variables["self"])
    for name, value in variables.items():
        for key, module in _modules_in(str(name), value, _DEPTH):
            yield from _with_children(key, module, set())


def _variables(frame: FrameType) -> dict[str, Any]:
    """Before Python 3.13, reading a function's variables copies them into a dict that it keeps."""
    code = frame.f_code
    if sys.version_info >= (3, 13) or not code.co_flags & inspect.CO_OPTIMIZED:
        return dict(frame.f_locals)
    steps = dis.get_instructions(code) if "locals" in code.co_names else ()
    if any((step.opname, step.argval) == ("LOAD_GLOBAL", "locals") for step in steps):
        return {}  # The script may hold that very dict.
    variables = dict(kept := frame.f_locals)
    for name in (*code.co_varnames, *code.co_cellvars, *code.co_freevars):
        kept.pop(name, None)  # or the script's `del` would free nothing
    return variables


def _attributes(value: Any) -> dict[str, Any]:
    try:
        return dict(object.__getattribute__(value, "__dict__"))
    except AttributeError:
        return {}


def _modules_in(name: str, value: Any, depth: int) -> Iterator[tuple[str, nn.Module]]:
    kind, items = type(value), iter(list[Any]())  # isinstance would wake lazy proxies
    if issubclass(kind, nn.Module):
        yield name, value
    elif issubclass(kind, dict | SimpleNamespace):
        items = iter(dict.items(value if issubclass(kind, dict) else _attributes(value)))
    elif kind in (list, tuple):
        items = enumerate(value)
    for key, item in islice(items, _WIDTH if depth else 0):
        yield from _modules_in(key if type(key) is str else name, item, depth - 1)


def _with_children(
    name: str, module: nn.Module, seen: set[int]
) -> list[tuple[str, nn.Module, set[int]]]:
    """Return a module and those inside it, each with the ids of the weights that it trains."""
    seen.add(id(module))
    attributes, inside = _attributes(module), []
    params = attributes.get("_parameters", {}).values()
    own = {id(param) for param in params if param is not None and param.requires_grad}
    for key, child in attributes.get("_modules", {}).items():
        if child is not None and id(child) not in seen:
            inside += (found := _with_children(name if key.isdigit() else key, child, seen))
            own |= found[0][2]
    seen.remove(id(module))
    return [(name, module, own), *inside]
