"""The rule for GANs, which `rule` holds, and the classes that run it."""
