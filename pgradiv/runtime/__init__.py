"""What all other folders share: MPI and PETSc, errors, memory, timing, compiling and settings."""
