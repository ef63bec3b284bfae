"""The state machine that all optimizers share, with its options and checkpoints."""
