"""A `SaddleOperator` with its closure, in the form of a `Problem`."""

from typing import Any

import torch
from torch import Tensor

from .._base import randomness
from .._saddle.batchnorm import frozen_statistics
from .._saddle.operator import Closure, SaddleOperator
from ..problems import Problem


class ClosureGame(Problem):
    """Its weights are the players' own, which it borrows to evaluate G at another point."""

    def __init__(self, game: SaddleOperator, closure: Closure, **known: Any) -> None:
        params = game.parameters()
        super().__init__(torch.cat([param.detach().flatten() for param in params]), **known)
        self._game, self._closure = game, (closure,)
        self._shapes = [param.shape for param in params]
        self._sizes = [param.numel() for param in params]
        self.constraints = (None,) * len(params)

    def operator(self, z: Tensor) -> Tensor:
        """Return G(z), and leave the weights, their statistics and the random state as they are."""
        here = self.point()
        with randomness.forked([z]):
            try:
                self._place(z)
                with frozen_statistics(*self._game._modules):
                    return self._game.operator(self._closure[0])
            finally:
                self._place(here)

    def _place(self, z: Tensor) -> None:
        for weight, part in zip(self._weights(), self.split(z), strict=True):
            weight.data.copy_(part)  # The optimizer must not take this for a load.

    def _weights(self) -> list[Any]:
        return self._game.parameters() if "_game" in vars(self) else super()._weights()
