"""The errors on a model's card, by their keys there. This module imports no numerics."""

LABELS = {
    "rom": "reduced model",
    "autoencoder": "autoencoder (floor)",
    "projection": "rSVD projection",
    "interpolation": "interpolation (baseline)",
    "mapping": "mapping alone",
}
