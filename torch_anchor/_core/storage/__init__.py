"""Checkpoints, and the way from each format to the next."""
