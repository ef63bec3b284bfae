"""Curves of a running optimizer."""

# Pickles of release 1 look for the class here.
from .monitor import Monitor as Monitor
