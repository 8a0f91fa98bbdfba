"""The finite-volume residual: d(conserved)/dt + outflow = 0 in every cell."""
