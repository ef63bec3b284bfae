"""The name by which programs for releases 1 and 2 import `trainer.images.data`."""

from trainer.images.data import *  # noqa: F403
