"""What every run checks of itself, and the warnings that it gives."""
