"""Supersonic flow past a NACA 0012 airfoil: the paper's CNS studies."""
