"""Finite elements, forms and their assembly."""
