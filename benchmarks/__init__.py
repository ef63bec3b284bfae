"""Each folder has its commands, which run from the root as ``python -m benchmarks.gan.quality``."""
