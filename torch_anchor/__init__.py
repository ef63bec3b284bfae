"""Anchored minimax optimizers for PyTorch."""
