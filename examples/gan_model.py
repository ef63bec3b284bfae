"""The name by which programs for releases 1 and 2 import `trainer.model`."""

from trainer.model import *  # noqa: F403
