"""How far samples are from the real data. Every score has a "distance": lower is better."""

import copy
import math

import torch
from torch import Tensor, nn

from .data import MODE_WIDTH

Score = dict[str, float]
CLASSIFIER_STEPS = 1500


class ModeScore:
    """Coverage of a mixture. A sample is on a mode if it lies within three standard deviations.

    The distance is the missing mass: each mode is owed an equal share of the samples, and the
    shortfalls are added up. Both blur and dropped modes raise it.
    """

    def __init__(self, centres: Tensor) -> None:
        self.centres = centres

    def __call__(self, samples: Tensor) -> Score:
        shares = (torch.cdist(samples, self.centres) < 3 * MODE_WIDTH).float().mean(dim=0)
        owed = 1 / len(self.centres)
        return {
            "distance": (owed - shares).clamp(min=0).sum().item(),
            "modes": (shares >= owed / 10).sum().item(),
            "mass": shares.sum().item(),
        }


class FrechetScore:
    """The Fréchet distance in the last hidden layer of a classifier trained on the real images."""

    def __init__(self, images: Tensor, labels: Tensor) -> None:
        self.classifier = trained_classifier(images, labels, seed=0)
        self.real = self._moments(images[:10_000])

    def __call__(self, samples: Tensor) -> Score:
        if not samples.isfinite().all():
            return {"distance": math.inf}
        return {"distance": frechet_distance(*self.real, *self._moments(samples))}

    def against(self, images: Tensor) -> "FrechetScore":
        """The distance to other real images, in the same classifier."""
        other = copy.copy(self)
        other.real = self._moments(images)
        return other

    def _moments(self, images: Tensor) -> tuple[Tensor, Tensor]:
        features = torch.cat([self.classifier[:-1](part) for part in images.split(250)]).double()
        return features.mean(dim=0), features.T.cov()


def frechet_distance(mean_a: Tensor, cov_a: Tensor, mean_b: Tensor, cov_b: Tensor) -> float:
    """The squared 2-Wasserstein distance between two Gaussians."""
    values, vectors = torch.linalg.eigh(cov_a)
    root = vectors * values.clamp(min=0).sqrt()
    overlap = torch.linalg.eigvalsh(root.T @ cov_b @ root).clamp(min=0).sqrt().sum()
    return ((mean_a - mean_b).square().sum() + cov_a.trace() + cov_b.trace() - 2 * overlap).item()


def trained_classifier(images: Tensor, labels: Tensor, seed: int) -> nn.Sequential:
    """It trains in float64. In float32, each CPU's rounding would move its scores by a tenth."""
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(seed)
        classifier = _classifier(images).double()
        optimizer = torch.optim.Adam(classifier.parameters(), lr=2e-3)
        for batch in torch.randint(len(images), (CLASSIFIER_STEPS, 64)):
            optimizer.zero_grad()
            logits = classifier(images[batch].double())
            nn.functional.cross_entropy(logits, labels[batch]).backward()
            optimizer.step()
    return classifier.float().requires_grad_(False)


def _classifier(images: Tensor) -> nn.Sequential:
    body: list[nn.Module]
    if images.dim() == 4:
        body = [nn.Conv2d(1, 16, 4, 2, 1), nn.ReLU(), nn.Conv2d(16, 32, 4, 2, 1), nn.ReLU()]
        body += [nn.Flatten(), nn.Linear(32 * (images.shape[-1] // 4) ** 2, 64)]
    else:
        body = [nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 64)]
    return nn.Sequential(*body, nn.ReLU(), nn.Linear(64, 10))
