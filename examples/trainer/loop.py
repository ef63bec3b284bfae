"""One step of the trainer, for any of its optimizers.

It is the loop of any GAN script, with one of ours where torch.optim.Adam stood.
"""

import argparse
from contextlib import nullcontext
from copy import deepcopy
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel
from torch.optim.swa_utils import AveragedModel, get_ema_multi_avg_fn

from torch_anchor import (
    EAG,
    FEG,
    AnchoredAdam,
    AnchoredExtraAdam,
    AnchoredPopov,
    MinimaxAdam,
    MinimaxSOAP,
    SaddleOperator,
    averaged_state_dict,
)

from .model import (
    R1_WEIGHT,
    discriminator_loss,
    generator_loss,
    make_discriminator,
    make_generator,
)

ADAM_OPTIONS: dict[str, Any] = {"lr": 1e-3, "betas": (0.5, 0.999)}
OPTIMIZERS: dict[str, tuple[Any, dict[str, Any]]] = {
    "minimax-soap": (MinimaxSOAP, {"lr": None}),
    # Its own average is off, because all the others get the same one, to compare them.
    "minimax-adam": (MinimaxAdam, {**ADAM_OPTIONS, "average": False}),
    "anchored-adam": (AnchoredAdam, {**ADAM_OPTIONS, "anchor": "average"}),
    "anchored-extra-adam": (AnchoredExtraAdam, {**ADAM_OPTIONS, "anchor": "average"}),
    "adam": (torch.optim.Adam, ADAM_OPTIONS),
    "eag": (EAG, {"lr": 0.05, "anchor": "fixed"}),
    "anchored-popov": (AnchoredPopov, {"lr": 0.05, "anchor": "fixed"}),
    "feg": (FEG, {"lr": 0.05, "anchor": "fixed"}),
}


class Batch(NamedTuple):
    real: Tensor
    noise: Tensor
    mix: Tensor


class Gan:
    """Two players, their optimizers, and a moving average of the generator."""

    def __init__(self, flags: argparse.Namespace, channels: int, device: torch.device) -> None:
        self.loss, self.r1_weight = flags.loss, getattr(flags, "r1_weight", R1_WEIGHT)
        generator = make_generator(channels, flags.size, flags.width).to(device)
        discriminator = make_discriminator(channels, flags.size, flags.width).to(device)
        self.networks = {"generator": generator, "discriminator": discriminator}
        self.generator, self.discriminator = data_parallel(generator), data_parallel(discriminator)
        self.average = AveragedModel(generator, multi_avg_fn=moving_average)

        optimizer_class, defaults = OPTIMIZERS[flags.optimizer]
        options = {name: getattr(flags, name, default) for name, default in defaults.items()}
        self.own_average = optimizer_class is MinimaxSOAP
        named: dict[str, Any] = {}
        critic: dict[str, Any] = {}
        if self.own_average:
            named, critic = {"player": "generator"}, {"player": "discriminator", "average": False}
        if flags.loop == "alternating":
            self.optimizers = {
                "generator": optimizer_class(generator.parameters(), **options | named),
                "discriminator": optimizer_class(discriminator.parameters(), **options | critic),
            }
            self.step = self.alternating_step
        else:
            self.game = SaddleOperator(self.generator, self.discriminator, zero_sum=False)
            groups = self.game.param_groups(discriminator=critic)
            self.optimizers = {"joint": optimizer_class(groups, **options)}
            self.step = self.joint_step

    def alternating_step(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The ordinary loop, just as it is written for torch.optim.Adam."""
        opt_g, opt_d = self.optimizers["generator"], self.optimizers["discriminator"]
        fake = self.generator(batch.noise)

        opt_d.zero_grad()
        loss_d = self.discriminator_loss(batch, fake)
        loss_d.backward()
        opt_d.step()

        opt_g.zero_grad()
        loss_g = generator_loss(self.loss, self.discriminator, fake)
        loss_g.backward(inputs=list(self.generator.parameters()))
        opt_g.step()

        self.update_average()
        return loss_g, loss_d

    def joint_step(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Both players at once. A two-phase optimizer evaluates the losses twice on this batch."""

        def losses() -> tuple[Tensor, Tensor]:
            fake = self.generator(batch.noise)
            loss_g = generator_loss(self.loss, self.discriminator, fake)
            return loss_g, self.discriminator_loss(batch, fake)

        loss_g, loss_d = self.game.step(self.optimizers["joint"], losses)
        self.update_average()
        return loss_g, loss_d

    def discriminator_loss(self, batch: Batch, fake: Tensor) -> Tensor:
        return discriminator_loss(
            self.loss, self.discriminator, batch.real, fake, batch.mix, self.r1_weight
        )

    def set_lr(self, generator: float | None, discriminator: float | None) -> None:
        """An lr is in Adam's units. None leaves MinimaxSOAP its relative step."""
        groups = [group for opt in self.optimizers.values() for group in opt.param_groups]
        for group, lr in zip(groups, (generator, discriminator), strict=True):
            if lr is not None:
                group.update(lr=lr, **{"relative_step": False} if self.own_average else {})

    @property
    def generator_optimizer(self) -> Any:
        return self.optimizers.get("generator") or self.optimizers["joint"]

    def update_average(self) -> None:
        if not self.own_average:
            self.average.update_parameters(self.networks["generator"])

    def averaged_generator(self) -> nn.Module:
        if self.own_average:
            weights = averaged_state_dict(self.networks["generator"], self.generator_optimizer)
            self.average.module.load_state_dict(weights)
        return self.average.module

    def generators(self) -> dict[str, nn.Module]:
        """Copies to sample from: the iterate, an average anchor, and last the moving average."""
        optimizer = self.generator_optimizer
        # Between steps, an anchored optimizer leaves the weights at a look-ahead point.
        points = {"iterate": getattr(optimizer, "at_iterate", nullcontext)}
        if optimizer.param_groups[0].get("anchor") == "average":
            points["anchor"] = optimizer.at_anchor
        copies = {}
        for name, point in points.items():
            with point():
                copies[name] = deepcopy(self.networks["generator"]).eval().requires_grad_(False)
        return copies | {
            "average": deepcopy(self.averaged_generator()).eval().requires_grad_(False)
        }

    def state_dict(self) -> dict[str, Any]:
        return {
            **{name: network.state_dict() for name, network in self.networks.items()},
            "sampler": self.averaged_generator().state_dict(),
            "averaged_steps": int(self.average.n_averaged),
            "optimizers": {name: opt.state_dict() for name, opt in self.optimizers.items()},
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for name, network in self.networks.items():
            network.load_state_dict(state[name])
        for name, optimizer in self.optimizers.items():
            optimizer.load_state_dict(state["optimizers"][name])
        self.average.module.load_state_dict(state["sampler"])
        self.average.n_averaged.fill_(state.get("averaged_steps", 0))  # Release 1 had no average.


def data_parallel(player: nn.Module) -> nn.Module:
    """Under torchrun each player gets its own wrapper, because each has its own backward pass."""
    is_shared = dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1
    return DistributedDataParallel(player) if is_shared else player


def moving_average(average: Any, weights: Any, steps: Any) -> None:
    """Over the last tenth of the run, so that its start is forgotten, and at most 1,000 steps."""
    decay = min((1 + int(steps)) / (10 + int(steps)), 0.999)
    get_ema_multi_avg_fn(decay)(average, weights, steps)
