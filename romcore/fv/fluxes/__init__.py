"""Residuals whose fluxes follow from the cells alone, with no saved face flux."""
