"""Compressible flow by the solver's own fluxes, on a manifold fitted to extra runs."""
