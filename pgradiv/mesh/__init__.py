"""Distributed meshes: boxes from DMDA, files through DMPlex."""
