"""What the user has asked of the launcher or of `replace_adam`."""

import dataclasses
import os
from collections.abc import Collection, Iterable
from pathlib import Path
from typing import Any

from .._base.options import NON_NEGATIVE
from .._monitor import board
from .._monitor.roles import DISCRIMINATOR, GENERATOR
from .mirror import DEFAULT_FOLDER

OPTIMIZERS = ("adam", "soap")
LEAVE = "leave"
CHOICES = (LEAVE, DISCRIMINATOR, GENERATOR)


@dataclasses.dataclass
class Settings:
    """The arguments of `replace_adam`, checked, and in a form that JSON can hold."""

    monitor: Any
    keep_adam: bool
    average: bool
    save_average: bool
    average_folder: Any
    optimizer: str
    adam_units: bool
    step_scale: Any
    generator: Any
    discriminator: Any
    leave: Any
    origin: str = dataclasses.field(default_factory=os.getcwd)
    """Where the launch began. The script may go elsewhere."""

    def __post_init__(self) -> None:
        for name in ("keep_adam", "average", "save_average", "adam_units"):
            if not isinstance(flag := getattr(self, name), bool):
                raise ValueError(f"replace_adam got {name}={flag!r}. Set it to True or False.")
        if self.optimizer not in OPTIMIZERS:
            raise ValueError(
                f"replace_adam got optimizer={self.optimizer!r}. Set it to 'adam' or 'soap'."
            )
        if self.step_scale is not None and not NON_NEGATIVE[0](self.step_scale):
            raise ValueError(
                f"The step scale is {self.step_scale!r}. Set it to {NON_NEGATIVE[1]}, such as 0.5."
            )
        for choice in CHOICES:
            setattr(self, choice, _labels(choice, getattr(self, choice)))
        self.save_average |= self.average_folder is not None
        self._refuse_contradictions()
        if self.save_average:
            self.average_folder = _own_folder(self.average_folder, self.origin)
        self.monitor = None if self.monitor is None else board.usable_folder(self.monitor)

    def choice_for(self, labels: Collection[str]) -> str | None:
        """Return what the user has chosen for the optimizer that goes by these labels."""
        return next((c for c in CHOICES if not set(getattr(self, c)).isdisjoint(labels)), None)

    @property
    def labels(self) -> list[str]:
        """All that the user has named an optimizer by."""
        return [label for choice in CHOICES for label in getattr(self, choice)]

    def _refuse_contradictions(self) -> None:
        if self.keep_adam and self.save_average:
            raise ValueError(
                "Keeping Adam replaces nothing, so there is no average to save. Ask for one of the "
                "two."
            )
        if self.save_average and not self.average:
            raise ValueError("The average is turned off, so it cannot be saved. Leave it on.")
        if self.keep_adam and (self.adam_units or self.step_scale is not None):
            raise ValueError("Keeping Adam leaves its step as it is. Leave the step's options out.")
        for label in (label for label in self.labels if self.labels.count(label) > 1):
            raise ValueError(f"The optimizer {label!r} is named twice. Make one choice for it.")


def _own_folder(folder: Any, origin: str) -> str:
    """Return the absolute path for the averaged copies, or raise now what would fail at a save."""
    folder = DEFAULT_FOLDER if folder is None else folder
    if not isinstance(folder, str | os.PathLike):
        raise ValueError(f"Got {folder!r} for the averaged copies. Give the path of a folder.")
    path = Path(origin, Path(folder).expanduser()).resolve()
    if board.obstacle_to(path) or Path(origin).resolve().is_relative_to(path):
        raise ValueError(
            f"The averaged copies cannot go into {path}. They need a folder of their own that you "
            "can write to: name one with --average-folder, or average_folder=."
        )
    return str(path)


def _labels(choice: str, given: Any) -> list[str]:
    labels = list(given) if isinstance(given, Iterable) and type(given) is not str else [given]
    if not all(type(label) in (str, int) for label in labels):
        raise ValueError(
            f"replace_adam got {choice}={given!r}. Name an optimizer by its network's variable, "
            "its number or its line, such as 'netD', 2 or 'train.py:142', or give a list of those."
        )
    return list(dict.fromkeys(map(str, labels)))
