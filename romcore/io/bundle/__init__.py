"""A trained model, and the one file that holds it."""
