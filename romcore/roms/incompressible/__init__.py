"""Incompressible flow by the solver's own equations and time scheme."""
