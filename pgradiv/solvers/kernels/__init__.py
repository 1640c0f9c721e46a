"""Compiled matrices and factors, which serve PETSc as Python Mats and PCs."""
