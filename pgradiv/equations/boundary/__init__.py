"""The boundary data and the force, discretised: what is given at the nodes, and the hydrostatic pressure."""
