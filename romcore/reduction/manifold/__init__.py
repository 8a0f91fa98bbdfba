"""The nonlinear manifold: rSVD modes, and an autoencoder on their coefficients."""
