"""The online stage: from parameters to a latent trajectory, and from that to fields."""
