"""Classifiers with an adversary: one that tells domains apart, and Lagrange multipliers."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, cross_entropy, one_hot, softplus
from torch.optim import Optimizer

from ..games import descend
from ..scores import Score
from .base import SIDE, Recipe

CLASSES = 10


class Labelled(Recipe):
    batch = 64

    def __init__(self, seeds: Sequence[int], real: Tensor, unseen: Tensor, labels: Tensor) -> None:
        super().__init__(seeds, real, unseen)
        self.labels = labels

    def labelled_batch(self) -> tuple[Tensor, Tensor]:
        rows = torch.randint(len(self.real), (self.batch,))
        return self.real[rows], self.labels[rows]


def _classifier() -> nn.Sequential:
    body = nn.Linear(SIDE * SIDE, 128), nn.ReLU(), nn.Linear(128, 64), nn.ReLU()
    return nn.Sequential(nn.Flatten(), *body, nn.Linear(64, CLASSES))


def other_domain(images: Tensor) -> Tensor:
    """The same clothes, blurred and washed out, under light from one side."""
    return 0.6 * avg_pool2d(images, 3, 1, 1) + torch.linspace(0.7, -0.1, SIDE)


class DomainAdversarial(Labelled):
    """DANN: one backward pass through a gradient reversal that is ramped from 0 to 1."""

    ramp = 300

    def networks(self) -> tuple[nn.Module, nn.Module]:
        return _classifier(), nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 1))

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        self.steps += 1
        source, labels = self.labelled_batch()
        *body, head = self.draw.children()
        features = nn.Sequential(*body)(torch.cat([source, self.shifted(self.real_batch())]))
        reversed_ = features.detach().lerp(features, -math.tanh(self.steps / self.ramp))
        on_source, on_target = self.judge(reversed_).chunk(2)
        loss = cross_entropy(head(features[: self.batch]), labels)
        loss = loss + (softplus(-on_source) + softplus(on_target)).mean() / 2
        for optimizer in (generator, discriminator):
            optimizer.zero_grad()
        loss.backward()
        for optimizer in (generator, discriminator):
            optimizer.step()

    def sample_inputs(self, count: int) -> Tensor:
        return self.shifted(self.unseen[:count])

    def shifted(self, images: Tensor) -> Tensor:
        return other_domain(images)


class PretrainedDomains(DomainAdversarial):
    """The same from timm's ResNet-18, as ImageNet has trained it, with a new head."""

    batch, ramp, pretrained = 16, 50, True

    def networks(self) -> tuple[nn.Module, nn.Module]:
        import timm

        body = timm.create_model("resnet18.a1_in1k", self.pretrained, num_classes=0, in_chans=1)
        torch.func.replace_all_batch_norm_modules_(body)  # see `base.batch_norm`
        draw = nn.Sequential(nn.Upsample(scale_factor=2.0), body, nn.Linear(512, CLASSES))
        return draw, nn.Sequential(nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 1))


def error_rate(labels: Tensor, logits: Tensor) -> Score:
    return {"distance": (logits.argmax(1) != labels[: len(logits)]).float().mean().item()}


class Lagrangian(Labelled):
    """The least mean loss, while no class's exceeds ``limit``. Multipliers are clamped at 0."""

    limit = 0.7

    def networks(self) -> tuple[nn.Module, nn.Module]:
        return _classifier(), nn.ParameterList([torch.full((CLASSES,), 0.001)])

    def step(self, generator: Optimizer, discriminator: Optimizer) -> None:
        images, labels = self.labelled_batch()
        (multipliers,) = self.discriminator[0]
        losses = cross_entropy(self.draw(images), labels, reduction="none")
        excess = (losses - self.limit) @ one_hot(labels, CLASSES).float() / self.batch
        descend(discriminator, -multipliers @ excess.detach())
        multipliers.data.clamp_(min=0)
        descend(generator, losses.mean() + multipliers.detach() @ excess)

    def sample_inputs(self, count: int) -> Tensor:
        return self.real[:count]  # the constraints are on the training set


def penalised_loss(labels: Tensor, logits: Tensor) -> Score:
    """The mean loss, plus what each class has beyond the limit."""
    labels = labels[: len(logits)]
    members = one_hot(labels, CLASSES).float()
    by_class = cross_entropy(logits, labels, reduction="none") @ members / members.sum(0)
    return {"distance": (by_class.mean() + (by_class - Lagrangian.limit).relu().sum()).item()}
