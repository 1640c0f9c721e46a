"""What is computed from a solved flow."""
