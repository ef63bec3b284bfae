"""The TensorBoard log of a monitor, and the order in which it shows the curves."""

import importlib
import mmap
import os
from pathlib import Path
from typing import Any

import torch.distributed as dist

from .thresholds import GradientLeft, Overshoot, Persistence, Straightness, Stride

# TensorBoard sorts sections by character code, so the capital puts this one first.
SIGNS = "Diagnosis"
_CHARTS = {
    "Losses": "(?i).*loss",
    f"Circling: persistence > {Persistence.HIGH}": f"{SIGNS}/persistence",
    f"Won: gradient left < {GradientLeft.VANISHED}": f"{SIGNS}/gradient_left",
    f"Too small: straightness > {Straightness.STRAIGHT}": f"{SIGNS}/straightness",
    f"Too large: stride > {Stride.LONG}": f"{SIGNS}/stride",
    f"Too large: overshoot > {Overshoot.OSCILLATING}": f"{SIGNS}/overshoot",
}
_SAMPLES = {"Mode collapse: coverage far below precision": f"{SIGNS}/(precision|coverage)"}
_LAYOUT_TAG = b"custom_scalars__config__"


class Board:
    """Writes on rank 0 alone. Of a writer that is passed in, only ``add_scalar`` is required."""

    def __init__(self, writer: Any) -> None:
        writes = not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
        self._owns_writer = isinstance(writer, str | os.PathLike)
        if writes and not self._owns_writer and not hasattr(writer, "add_scalar"):
            raise TypeError(f"Monitor got writer={writer!r}. Pass a SummaryWriter or a folder.")
        folder = writer if self._owns_writer else getattr(writer, "log_dir", None)
        # On ranks above 0, Lightning's writer is a dummy whose every attribute is a method.
        self._folder = Path(folder) if isinstance(folder, str | os.PathLike) else None
        self.place = os.path.realpath(self._folder) if self._folder else id(writer)
        self._writer = (_open(writer) if self._owns_writer else writer) if writes else None

    @property
    def writes(self) -> bool:
        return self._writer is not None

    def lay_out(self, has_samples: bool) -> None:
        """Fill the Custom Scalars tab with a chart for each fault, both players in each.

        A log shows only its last layout, so one that has any, or cannot be searched, is left alone.
        """
        self._call("flush")
        if not (self.writes and self._folder and self._folder.is_dir()):
            return
        if any(map(_has_layout, self._folder.glob("*tfevents*"))):
            return
        charts = _CHARTS | (_SAMPLES if has_samples else {})
        layout = {title: ["Multiline", [tags]] for title, tags in charts.items()}
        self._call("add_custom_scalars", {SIGNS: layout})

    def write(self, scalars: dict[str, float], step: int) -> None:
        for tag, value in scalars.items():
            self._call("add_scalar", tag, value, step)

    def write_text(self, tag: str, text: str, step: int) -> None:
        self._call("add_text", tag, text.replace("\n", "\n\n"), step)
        self._call("flush")

    def close(self) -> None:
        self._call("close" if self._owns_writer else "flush")

    def _call(self, method: str, *arguments: Any) -> None:
        if hasattr(self._writer, method):
            getattr(self._writer, method)(*arguments)


def obstacle_to(folder: Path) -> Path | None:
    """Return the nearest path that exists, if it keeps us from writing into this folder."""
    nearest = next(filter(os.path.exists, (folder, *folder.parents)))
    return None if nearest.is_dir() and os.access(nearest, os.W_OK | os.X_OK) else nearest


def usable_folder(folder: Any) -> str:
    """Return the folder's absolute path, or raise now what would fail at the first step."""
    if not isinstance(folder, str | os.PathLike) or not os.fspath(folder):
        raise ValueError(f"Got {folder!r} for Monitor to log into. Give the path of a folder.")
    path = Path(folder).expanduser().absolute()
    if nearest := obstacle_to(path):
        raise ValueError(
            f"Monitor cannot log into {path}: {nearest} is no folder that you can write to. "
            "Give another folder."
        )
    _writer_class()
    return str(path)


def _has_layout(log: Path) -> bool:
    if not (log.is_file() and log.stat().st_size):
        return False
    with log.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as content:
        return content.find(_LAYOUT_TAG) >= 0


def _open(folder: Any) -> Any:
    return _writer_class()(os.fspath(folder), flush_secs=10)


def _writer_class() -> Any:
    try:
        return importlib.import_module("torch.utils.tensorboard").SummaryWriter
    except ImportError as error:
        raise ImportError(
            "Monitor needs TensorBoard to log into a folder. Install it with "
            'pip install tensorboard, or pip install ".[monitor]" in a clone of torch_anchor.'
        ) from error
