"""The equations of sonicFoam and rhoPimpleFoam: their residual, and their own time step."""
