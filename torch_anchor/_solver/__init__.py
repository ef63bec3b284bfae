"""From a game to its solution."""
