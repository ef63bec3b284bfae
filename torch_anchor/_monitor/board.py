"""The TensorBoard log of a monitor, and the order in which it shows the curves."""

import os
from typing import Any

import torch.distributed as dist

from .diagnosis import LONG_STRIDE, OVERSHOOTING, PERSISTENT, STRAIGHT, VANISHED

# TensorBoard sorts sections by character code, so the capital puts this one first.
SIGNS = "Diagnosis"
_CHARTS = {
    "Losses": "(?i).*loss",
    f"Circling: persistence > {PERSISTENT}": f"{SIGNS}/persistence",
    f"Won: gradient left < {VANISHED}": f"{SIGNS}/gradient_left",
    f"Too small: straightness > {STRAIGHT}": f"{SIGNS}/straightness",
    f"Too large: stride > {LONG_STRIDE}": f"{SIGNS}/stride",
}
_FIXED_STEP = {f"Too large: overshoot > {OVERSHOOTING}": f"{SIGNS}/overshoot"}
_LEARNED_STEP = {"Learned growth": "adapt/growth", "Learned push": "adapt/push"}


class Board:
    """Writes on rank 0 alone. Of a writer that is passed in, only ``add_scalar`` is required."""

    def __init__(self, writer: Any) -> None:
        writes = not (dist.is_available() and dist.is_initialized()) or dist.get_rank() == 0
        self._owns_writer = isinstance(writer, str | os.PathLike)
        if writes and not self._owns_writer and not hasattr(writer, "add_scalar"):
            raise TypeError(f"Monitor got writer={writer!r}. Pass a SummaryWriter or a folder.")
        folder = writer if self._owns_writer else getattr(writer, "log_dir", None)
        self.place = os.path.realpath(folder) if folder else id(writer)
        self._writer = (_open(writer) if self._owns_writer else writer) if writes else None

    @property
    def writes(self) -> bool:
        return self._writer is not None

    def lay_out(self, adapts: bool) -> None:
        """Fill the Custom Scalars tab with a chart for each fault, both players in each."""
        charts = _CHARTS | (_LEARNED_STEP if adapts else _FIXED_STEP)
        layout = {title: ["Multiline", [tags]] for title, tags in charts.items()}
        self._call("add_custom_scalars", {SIGNS: layout})

    def write(self, scalars: dict[str, float], step: int) -> None:
        for tag, value in scalars.items():
            self._call("add_scalar", tag, value, step)

    def write_text(self, tag: str, text: str, step: int) -> None:
        self._call("add_text", tag, text.replace("\n", "\n\n"), step)

    def close(self) -> None:
        self._call("close" if self._owns_writer else "flush")

    def _call(self, method: str, *arguments: Any) -> None:
        if hasattr(self._writer, method):
            getattr(self._writer, method)(*arguments)


def _open(folder: Any) -> Any:
    try:
        from torch.utils.tensorboard import SummaryWriter
    except ImportError as error:
        raise ImportError(
            "Monitor needs TensorBoard to log into a folder. Install it with "
            'pip install tensorboard, or pip install ".[monitor]" in a clone of torch_anchor.'
        ) from error
    return SummaryWriter(os.fspath(folder), flush_secs=10)
