"""The moves that need no more than a few copies of z."""
