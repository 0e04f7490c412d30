"""What the training of every net shares: the optimiser, the callbacks and the checkpoints."""
