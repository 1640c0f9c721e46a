"""Operators, P̂, multigrid, and the choice among them. They do not know why they are asked."""
