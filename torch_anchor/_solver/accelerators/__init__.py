"""Accelerators of the base iteration that need only a few copies of z."""
