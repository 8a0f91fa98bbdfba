"""Step rules: each turns one time step into a least-squares problem in the latent state."""
