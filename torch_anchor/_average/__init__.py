"""`MinimaxOptimizer`: one gradient in a step, and an EMA of the weights."""
