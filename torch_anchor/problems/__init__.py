"""Games that know their answer, stochastic oracles for them, and the base for your own.

The games are float64, with analytic operators that also take a batch of rows. A `MatrixGame` whose
payoff is on a device without float64, such as MPS, is float32. An oracle draws without replacement
from a generator with its own ``seed``, and leaves torch's global one alone.
"""

from ._oracles import AdditiveNoise, CoordinateSampling, Minibatches, Oracle
from ._problem import Problem
from ._simplex import MatrixGame, RockPaperScissors, SimplexGame
from ._smooth import AlmostBilinear, Bilinear, Comonotone, DiracGAN, HuberBilinear, OuyangXu

__all__ = [
    "AdditiveNoise",
    "AlmostBilinear",
    "Bilinear",
    "Comonotone",
    "CoordinateSampling",
    "DiracGAN",
    "HuberBilinear",
    "MatrixGame",
    "Minibatches",
    "Oracle",
    "OuyangXu",
    "Problem",
    "RockPaperScissors",
    "SimplexGame",
]
