"""Designing with a model: the best parameters, and how much each one matters."""
