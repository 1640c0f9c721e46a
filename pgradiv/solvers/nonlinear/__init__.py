"""The nonlinear iterations: those of Picard, Newton and Anderson, and continuation."""
