"""Residuals whose fluxes follow from the cells alone: the gas, and a liquid with no saved flux."""
