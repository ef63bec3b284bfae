"""Adam that learns its step and its look-ahead. Stored pickles look for the classes here."""

from .classes import MinimaxAdam, MinimaxAdamW

__all__ = ["MinimaxAdam", "MinimaxAdamW"]
