"""A turbulent airfoil in steady flow, over its angle of attack and Reynolds number."""
