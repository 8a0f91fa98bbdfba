"""Asking a model backwards: which parameters explain readings, and which runs to make next."""
