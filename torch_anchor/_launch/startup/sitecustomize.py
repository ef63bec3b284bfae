"""Runs first in every Python process under the launcher, and waits for an optimizer.

A trainer's ranks are often new interpreters, and one that kept torch's Adam would drift away from
the others. Nothing heavy is imported here: a script may set CUDA_VISIBLE_DEVICES before it imports
torch, and most worker processes never build an optimizer.
"""

from __future__ import annotations  # the script may also start an older Python

import atexit
import importlib.machinery
import importlib.util
import json
import os
import sys
import threading
from pathlib import Path
from typing import Any

VARIABLE = "TORCH_ANCHOR_LAUNCH"
FOLDER = Path(__file__).parent

beginning = threading.RLock()


class AfterOptimizerImport:
    """A finder that only adds a line to the end of torch's module."""

    def find_spec(self, name: str, *_: Any) -> Any:
        if name != "torch.optim.optimizer":
            return None
        sys.meta_path.remove(self)
        spec: Any = importlib.util.find_spec(name)
        run = spec.loader.exec_module

        def exec_module(module: Any) -> None:
            run(module)
            module.Optimizer.__new__ = staticmethod(new_optimizer)

        spec.loader.exec_module = exec_module
        return spec


def new_optimizer(kind: Any, *_: Any, **__: Any) -> Any:
    """Begin replacing, just before the first constructor runs."""
    with beginning:  # Other threads wait, or they would build torch's Adam meanwhile.
        if settings:
            begin(settings.pop("options"), Path(settings.pop("traces")))
    return object.__new__(kind)


def begin(options: dict[str, Any], traces: Path) -> None:
    clone = str(FOLDER.parents[2])  # the launcher may have been run from one
    sys.path.append(clone)
    try:
        from torch_anchor._launch.replacement import Replacement, Settings
    finally:
        del sys.path[max(place for place, entry in enumerate(sys.path) if entry is clone)]
    Replacement(Settings(**options), traces=traces).until_the_process_ends()


def conclude(traces: Path) -> None:
    """In the first process, once all have ended."""
    if not traces.exists():
        print(
            "[torch_anchor] Replaced nothing: no process built a torch optimizer.", file=sys.stderr
        )
    traces.unlink(missing_ok=True)


def run_the_hidden_sitecustomize() -> None:
    spec = importlib.machinery.PathFinder.find_spec("sitecustomize")
    if spec and spec.loader:
        module = sys.modules["sitecustomize"] = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


if __name__ == "sitecustomize":
    sys.path[:] = [entry for entry in sys.path if Path(entry) != FOLDER]
    settings: dict[str, Any] = json.loads(os.environ.get(VARIABLE, "{}"))
    if settings.pop("is_first", False):
        os.environ[VARIABLE] = json.dumps(settings)
        atexit.register(conclude, Path(settings["traces"]))
    if settings:
        sys.meta_path.insert(0, AfterOptimizerImport())
    run_the_hidden_sitecustomize()
