"""Reproduces He and Olshanskii: scripts/reproduce-paper."""
