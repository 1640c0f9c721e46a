"""Flow problems as data: a mesh, a viscosity, conditions and things to report."""
