"""Adam's direction with an anchor. Pickles of release 2 look for the classes here."""

from .classes import AnchoredAdam, AnchoredAdamW, AnchoredExtraAdam

__all__ = ["AnchoredAdam", "AnchoredAdamW", "AnchoredExtraAdam"]
