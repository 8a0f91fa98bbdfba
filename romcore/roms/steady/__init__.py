"""Steady flow: the combination of the runs with the least residual."""
