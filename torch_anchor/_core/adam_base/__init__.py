"""All that `MinimaxAdam` needs beside its rule: options, checkpoints, samples and the average."""
