"""The parts of gan_quality.py: data, scores, games, methods, training and the report."""
