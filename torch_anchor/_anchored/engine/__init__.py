"""From a phase, written on names, to kernels on tensors."""
