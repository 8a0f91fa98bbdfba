"""Blends of the training runs. They solve no equation."""
