"""What is done with the equations: a steady solve, its start, and the protocol of the paper."""
