"""Two players joined into one operator."""

# Pickles of release 1 look for the class here.
from .operator import SaddleOperator as SaddleOperator
