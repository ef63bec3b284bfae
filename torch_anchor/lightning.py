"""A Lightning callback. ``import torch_anchor`` does not import this module, nor Lightning."""

import importlib
from collections.abc import Iterator
from typing import Any

from ._core.optimizer import AnchoredOptimizer
from ._engine.shards import innermost
from ._methods.minimax_adam import MinimaxAdam

__all__ = ["ValidateAtIterate"]


def _callback_bases() -> list[type]:
    """Lightning comes as two packages, and each Trainer takes only callbacks of its own."""
    bases = []
    for package in ("lightning.pytorch", "pytorch_lightning"):
        try:
            bases.append(importlib.import_module(package).Callback)
        except ModuleNotFoundError:
            continue
    if not bases:
        raise ImportError(f"{__name__} needs Lightning. Install it with: pip install lightning")
    return bases


class ValidateAtIterate(*_callback_bases()):  # type: ignore[misc]
    """Shows the iterate whenever Lightning validates, saves a checkpoint or has finished fitting.

    So the weights that are validated are those that ``ModelCheckpoint`` saves. It calls ``eval()``
    and ``train()`` on this library's optimizers, and training goes on bit for bit as without it.
    For `MinimaxAdam` it shows the averaged weights.

    >>> import lightning
    >>> trainer = lightning.Trainer(callbacks=[ValidateAtIterate()], logger=False)
    """

    def on_train_batch_start(self, trainer: Any, *_: Any, **__: Any) -> None:
        """Return to the look-ahead point, also after a resume."""
        for optimizer in _anchored(trainer):
            optimizer.train()

    def on_validation_start(self, trainer: Any, *_: Any, **__: Any) -> None:
        """Show the iterate until the next training batch."""
        for optimizer in _anchored(trainer):
            optimizer.eval()

    on_train_epoch_end = on_train_end = on_validation_start

    def on_save_checkpoint(self, trainer: Any, module: Any, checkpoint: dict[str, Any]) -> None:
        """Put the iterate into a checkpoint that was taken between two training batches."""
        groups = [group for optimizer in _anchored(trainer) for group in optimizer.param_groups]
        if any(map(_shows_training_weights, groups)):
            self.on_validation_start(trainer)
            strategy = trainer.strategy
            checkpoint["state_dict"] = strategy.lightning_module_state_dict()
            checkpoint["optimizer_states"] = list(map(strategy.optimizer_state, trainer.optimizers))


def _shows_training_weights(group: dict[str, Any]) -> bool:
    if "shows_average" in group:
        return group["average"] and not group["shows_average"]
    return group["started"] is True


def _anchored(trainer: Any) -> Iterator[AnchoredOptimizer | MinimaxAdam]:
    for optimizer in map(innermost, trainer.optimizers):
        if isinstance(optimizer, AnchoredOptimizer | MinimaxAdam):
            yield optimizer
