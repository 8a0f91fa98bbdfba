"""Hyper-reduction: which cells to sample (selection) and how to count them (weighting)."""
