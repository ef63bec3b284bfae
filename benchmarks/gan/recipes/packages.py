"""ctgan and fairlearn on the Adult data, unchanged but for the optimizer that they build."""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any
from unittest import mock

import numpy as np
import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from ..scores import Score

Build = Callable[[list[Tensor]], Optimizer]


class Package:
    """A run whose loop is the package's own."""

    def __init__(self, seeds: Sequence[int], table: Any, steps: int) -> None:
        (self.seed,) = seeds
        self.table, self.steps = table, steps

    def train(self, generator: Build, discriminator: Build) -> None:
        """Both packages call ``torch.optim.Adam`` twice, for the generator first."""
        players = iter((generator, discriminator))

        def adam(params: Iterable[Tensor], **_: Any) -> Optimizer:
            return next(players)(list(params))

        torch.manual_seed(self.seed)
        np.random.seed(self.seed)
        with mock.patch("torch.optim.Adam", adam):
            self.fit()

    def fit(self) -> None:
        raise NotImplementedError

    def sample(self, weights: list[Tensor], count: int) -> Tensor:
        raise NotImplementedError


def _load(module: nn.Module, weights: list[Tensor]) -> None:
    with torch.no_grad():
        torch._foreach_copy_(list(module.parameters()), weights)


def _categorical(table: Any) -> list[str]:
    return list(table.select_dtypes(exclude="number"))


class Tabular(Package):
    """CTGAN at half its width and a fifth of its batch, on the first rows."""

    rows, batch, width = 2000, 100, 128

    def fit(self) -> None:
        from ctgan import CTGAN

        rows = self.table[: min(self.rows, self.steps * self.batch)]
        layers = (self.width, self.width)
        self.model = CTGAN(
            embedding_dim=self.width // 2,
            generator_dim=layers,
            discriminator_dim=layers,
            batch_size=self.batch,
            epochs=-(-self.steps // (len(rows) // self.batch)),
            enable_gpu=False,
        )
        self.model.fit(rows, _categorical(rows))

    def sample(self, weights: list[Tensor], count: int) -> Tensor:
        _load(self.model._generator, weights)
        self.model.set_random_state(0)
        return binned(self.model.sample(count), self.table)


def binned(rows: Any, table: Any) -> Tensor:
    """Each value as its category in ``table``, or as its fifth of that column's values."""
    columns = []
    for name in table:
        known = table[name]
        edges = (
            known.unique() if name in _categorical(table) else known.quantile([0.2, 0.4, 0.6, 0.8])
        )
        columns.append(np.searchsorted(np.unique(edges), rows[name].to_numpy()))
    return torch.tensor(np.stack(columns, axis=1))


def pairwise_distance(real: Tensor, samples: Tensor) -> Score:
    """The total variation between the joint distributions of two columns, over all pairs."""
    size = int(max(real.max(), samples.max())) + 1

    def shares(rows: Tensor, a: int, b: int) -> Tensor:
        return torch.bincount(rows[:, a] * size + rows[:, b], minlength=size**2) / len(rows)

    pairs = itertools.combinations(range(real.shape[1]), 2)
    gaps = [(shares(real, *pair) - shares(samples, *pair)).abs().sum() / 2 for pair in pairs]
    return {"distance": torch.stack(gaps).mean().item()}


class Fair(Package):
    """fairlearn's adversarial classifier, with the networks and the batch of its own example."""

    batch = 256

    def fit(self) -> None:
        from fairlearn.adversarial import AdversarialFairnessClassifier

        seen = slice(0, len(self.table[0]) * 3 // 4)
        features, income, sex = (column[seen].numpy() for column in self.table)
        self.model = AdversarialFairnessClassifier(
            backend="torch",
            # As modules, since it gives the networks that it builds one seed, whatever is asked.
            predictor_model=_two_layers(features.shape[1], 50),
            adversary_model=_two_layers(1, 3),
            shuffle=True,
            batch_size=self.batch,
            epochs=-(-self.steps // -(-len(features) // self.batch)),
            random_state=self.seed,
        )
        self.model.fit(features, income, sensitive_features=sex)

    def sample(self, weights: list[Tensor], count: int) -> Tensor:
        predictor = self.model.backendEngine_.predictor_model
        _load(predictor, weights)
        return predictor(self.table[0][-count:])[:, 0]


def _two_layers(inputs: int, hidden: int) -> nn.Module:
    layers = nn.Linear(inputs, hidden), nn.LeakyReLU(), nn.Linear(hidden, 1)
    return nn.Sequential(*layers, nn.Sigmoid())


def encoded(table: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Standardised and one-hot features, whether the income is high, and the sex."""
    import pandas

    inputs = table.drop(columns="income")
    numbers = inputs.select_dtypes("number")
    inputs[list(numbers)] = (numbers - numbers.mean()) / numbers.std()
    features = torch.tensor(pandas.get_dummies(inputs).to_numpy("float32"))
    income, sex = (
        torch.tensor(pandas.factorize(table[c], sort=True)[0]) for c in ("income", "sex")
    )
    return features, income, sex


def unfairness(income: Tensor, sex: Tensor, chances: Tensor) -> Score:
    """The balanced error plus the gap in demographic parity. A constant answer has 0.5."""
    answers, income, sex = (chances > 0.5).float(), income[-len(chances) :], sex[-len(chances) :]
    error = (answers[income == 0].mean() + 1 - answers[income == 1].mean()) / 2
    gap = (answers[sex == 0].mean() - answers[sex == 1].mean()).abs()
    return {"distance": (error + gap).item(), "error": error.item(), "gap": gap.item()}
