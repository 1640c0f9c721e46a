"""Results and checkpoints on disk, and pictures."""
