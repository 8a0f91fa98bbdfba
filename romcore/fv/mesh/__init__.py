"""Polyhedral finite-volume meshes, their geometry, and the submeshes that a residual reads."""
