"""What every optimizer shares: options, groups, declared state, checkpoints, shards and ZeRO."""
