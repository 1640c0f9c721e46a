"""Distributed meshes: boxes from a DMDA, and files that we read and partition."""
