"""Training quality. quality.py is the command, and the other modules are its parts."""

from pathlib import Path

RESULTS = Path(__file__).with_name("results")
