"""Eddy-viscosity models, each in a file, with their wall functions and inlet conditions."""
