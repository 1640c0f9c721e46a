"""From what the user gives to a Problem: checking it, matching its boundaries, and finding its scales."""
