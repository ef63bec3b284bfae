"""Games that know their answer, stochastic oracles for them, and the base for your own."""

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
