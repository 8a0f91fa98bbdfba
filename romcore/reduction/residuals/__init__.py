"""The equations on a sample of cells, as functions of a reduced state."""
