"""Linear and nonlinear solvers, composed from PETSc's."""
