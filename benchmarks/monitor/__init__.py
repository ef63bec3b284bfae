"""How often Monitor's verdicts are right."""
