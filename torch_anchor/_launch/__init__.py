"""Trying our optimizers and `Monitor` on code that is not edited."""
