"""Result files, checkpoints and figures."""
