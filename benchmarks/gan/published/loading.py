"""Imports the networks and losses of a package, without the trainer and the tools around them."""

import importlib
import importlib.util
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Any
from unittest import mock

from torch import nn


def imported(name: str, bare: Sequence[str] = (), unused: Sequence[str] = ()) -> Any:
    """The module `name`.

    The `__init__.py` of each `bare` package is not run, as it would import the whole trainer.
    The `unused` modules are imported by the package but never called here, so a placeholder
    stands in for each during the import.
    """
    if name in sys.modules:
        return sys.modules[name]
    package = name.partition(".")[0]
    if importlib.util.find_spec(package) is None:
        raise ModuleNotFoundError(
            f"This task needs {package}. benchmarks/gan/published/__init__.py has the commands "
            "that install it.",
            name=package,
        )
    for parent in bare:
        if parent not in sys.modules and (spec := importlib.util.find_spec(parent)):
            sys.modules[parent] = importlib.util.module_from_spec(spec)
    placeholders = {each: mock.MagicMock() for each in unused if each not in sys.modules}
    sys.modules.update(placeholders)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # These packages are older than their dependencies.
            return importlib.import_module(name)
    finally:
        for each in placeholders:
            del sys.modules[each]


def narrowed(layer: Callable[..., nn.Module], widths: dict[int, int]) -> Callable[..., nn.Module]:
    """A stand-in for the class `layer`, for networks whose `widths` are written into their code."""

    def make(inputs: int, outputs: int, *args: Any, **options: Any) -> nn.Module:
        return layer(widths.get(inputs, inputs), widths.get(outputs, outputs), *args, **options)

    return make
