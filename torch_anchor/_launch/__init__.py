"""Trying `MinimaxAdam` and `Monitor` on code that is not edited."""
