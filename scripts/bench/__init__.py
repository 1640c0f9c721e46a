"""Speed and memory, side by side: scripts/benchmark."""
